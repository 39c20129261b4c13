//! Lost reports, and silence.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use bdisk_agent::{Agent, Builder, ErrorKind};
use bdisk_agent_driver::SharedReceiver;
use bdisk_wire::block::Lane;

use crate::harness::{Cell, catch_up, pairs, text, until};

/// Decides which lanes an agent loses.
#[derive(Clone, Default)]
pub(crate) struct Jammer(Arc<AtomicU8>);

impl Jammer {
    pub(crate) fn connect(&self, cell: &Cell, builder: Builder) -> Agent {
        let lanes = self.0.clone();
        let loss = move |header: &bdisk_wire::block::Header| {
            lanes.load(SeqCst) & (1 << header.lane as u8) != 0
        };
        SharedReceiver::open(&cell.listen_ticket(), None)
            .unwrap()
            .attach(builder, Some(Box::new(loss)))
            .unwrap()
    }

    pub(crate) fn jam(&self, lanes: &[Lane]) {
        self.0.store(lanes.iter().map(|&lane| 1 << lane as u8).sum(), SeqCst);
    }

    /// Makes the agent miss a commit for good. The schedule must have no repeats.
    pub(crate) async fn hide(&self, cell: &Cell, agent: &Agent, pairs: &[(&str, &str)]) {
        self.jam(&Lane::ALL);
        cell.put(pairs).await;
        let witness = cell.mirror().await;
        witness.scan("").await.unwrap();
        self.jam(&[Lane::Repeats, Lane::Pages]);
        // The server keeps a report for a second.
        let dropped_at = witness.stats().server_time_us + 1_200_000;
        until(async || agent.stats().server_time_us > dropped_at).await;
    }
}

#[tokio::test]
async fn a_repeat_mends_a_gap_without_a_reload() {
    let cell = Cell::start("repeats = [\"20ms\", \"200ms\", \"1s\", \"5s\", \"20s\"]").await;
    let jammer = Jammer::default();
    let agent = jammer.connect(&cell, cell.builder().listen_only().mirror(""));
    agent.ready().await.unwrap();
    jammer.jam(&[Lane::Reports, Lane::Pages]);
    cell.put(&[("k", "v")]).await;
    catch_up(&cell, &agent).await;
    assert_eq!(text(agent.get("k").await.unwrap()).unwrap(), "v");
    assert_eq!(agent.stats().reloads, 0);
}

/// A page may have been cut before a commit that was reported before the agent joined.
#[tokio::test]
async fn a_newcomer_serves_nothing_from_pages_alone() {
    let cell = Cell::start("").await;
    let jammer = Jammer::default();
    jammer.jam(&[Lane::Reports]);
    let builder = cell.builder().listen_only().mirror("").timeout(Duration::from_millis(100));
    let agent = jammer.connect(&cell, builder);
    until(async || agent.age().is_some()).await;
    assert_eq!(agent.get("k").await.unwrap_err().kind(), ErrorKind::Timeout);
    assert!(!agent.stats().complete);
    jammer.jam(&[]);
    until(async || agent.get("k").await.is_ok()).await;
}

#[tokio::test]
async fn after_a_lost_report_nothing_passes_for_current_until_pages_vouch_for_it() {
    for mirrored in [true, false] {
        let cell = Cell::start("repeats = []").await;
        cell.put(&[("changed", "old"), ("same", "1")]).await;
        let jammer = Jammer::default();
        let builder = cell.builder().listen_only().timeout(Duration::from_millis(100));
        let agent = jammer.connect(&cell, if mirrored { builder.mirror("") } else { builder });
        for key in ["changed", "same"] {
            until(async || agent.get(key).await.is_ok_and(|entry| entry.is_some())).await;
        }

        jammer.hide(&cell, &agent, &[("changed", "new")]).await;
        until(async || mirrored || agent.stats().reloads > 0).await;
        for (key, old) in [("changed", "old"), ("same", "1")] {
            let read = agent.get(key).await;
            if mirrored {
                let entry = read.unwrap().unwrap();
                assert!(entry.value() == old.as_bytes() && entry.age() > Duration::from_secs(1));
            } else {
                assert_eq!(read.unwrap_err().kind(), ErrorKind::Timeout);
            }
        }
        jammer.jam(&[]);
        until(async || {
            agent.scan("").await.is_ok_and(|all| pairs(&all) == ["changed=new", "same=1"])
        })
        .await;
    }
}

/// The first write that a reader hears of after a gap need not be the first after what it read.
#[tokio::test]
async fn a_reader_does_not_take_a_later_write_for_the_one_that_it_missed() {
    let cell = Cell::start("repeats = []").await;
    cell.put(&[("x", "0"), ("y", "0")]).await;
    let jammer = Jammer::default();
    let agent = jammer.connect(&cell, cell.builder().listen_only());
    until(async || agent.scan("").await.unwrap().len() == 2).await;
    let mut reader = agent.begin_read();
    assert_eq!(text(reader.get("x").await.unwrap()).unwrap(), "0");

    jammer.hide(&cell, &agent, &[("x", "1"), ("y", "1")]).await;
    jammer.jam(&[]);
    cell.put(&[("x", "2")]).await;
    catch_up(&cell, &agent).await;
    assert_eq!(reader.get("y").await.unwrap_err().kind(), ErrorKind::Conflict);
}

#[tokio::test]
async fn a_dead_feed_is_stale_until_the_server_returns() {
    let mut cell = Cell::start("").await;
    cell.put(&[("k", "v")]).await;
    let max_age = Duration::from_millis(500);
    let agent = cell.builder().mirror("").max_age(max_age).connect().await.unwrap();
    let lenient = cell.builder().mirror("").max_age(None).connect().await.unwrap();
    until(async || lenient.get("k").await.unwrap().is_some()).await;

    cell.stop().await;
    until(async || lenient.get("k").await.unwrap().unwrap().age() > 2 * max_age).await;
    assert_eq!(agent.get("k").await.unwrap_err().kind(), ErrorKind::Stale);
    let cold = cell.builder().max_age(max_age).connect().await.unwrap();
    assert_eq!(cold.get("k").await.unwrap_err().kind(), ErrorKind::Stale);

    cell.resume().await;
    until(async || agent.get("k").await.is_ok_and(|entry| entry.unwrap().age() <= max_age)).await;
}

#[tokio::test]
async fn a_commit_that_was_never_sent_times_out_and_is_not_applied_later() {
    let mut cell = Cell::start("").await;
    cell.stop().await;
    let agent = cell.builder().timeout(Duration::from_millis(100)).connect().await.unwrap();
    assert_eq!(agent.put("k", "v").await.unwrap_err().kind(), ErrorKind::Timeout);
    cell.resume().await;
    until(async || agent.sync().await.is_ok()).await;
    assert_eq!(cell.status().await.accepted, 0);
}
