//! Watches.

use std::time::Duration;

use bdisk_agent::{Event, Watch};

use crate::gaps::Jammer;
use crate::harness::{Cell, PATIENCE, catch_up, until};

async fn next(watch: &mut Watch) -> String {
    match tokio::time::timeout(PATIENCE, watch.next()).await.unwrap() {
        Event::Changes(changes) => {
            let shown = changes.iter().map(|change| {
                let value = change.value().map_or("-".into(), String::from_utf8_lossy);
                format!("{}={value:.3}", change.key().escape_ascii())
            });
            shown.collect::<Vec<_>>().join(" ")
        }
        other => format!("{other:?}"),
    }
}

#[tokio::test]
async fn the_state_comes_first_and_then_each_transaction_whole() {
    let cell = Cell::start("").await;
    let writer = cell.mirror().await;
    let large = "L".repeat(20_000);
    for agent in [cell.mirror().await, cell.builder().connect().await.unwrap()] {
        cell.put(&[("p/a", "1"), ("q", "other")]).await;
        agent.sync().await.unwrap();
        let mut watch = agent.watch("p/").unwrap();
        assert_eq!(next(&mut watch).await, "p/a=1");

        cell.put(&[("p/a", "2"), ("p/b", &large), ("q", "other")]).await;
        writer.put("p/b", "3").await.unwrap();
        writer.delete("p/never").await.unwrap();
        writer.put("q", "other").await.unwrap();
        writer.delete("p/b").await.unwrap();
        for expected in ["p/a=2 p/b=LLL", "p/b=3", "p/b=-"] {
            assert_eq!(next(&mut watch).await, expected);
        }
    }
}

#[tokio::test]
async fn transactions_come_in_serial_order_not_commit_order() {
    let cell = Cell::start("").await;
    let (a, b) = (cell.mirror().await, cell.mirror().await);
    let mut watch = a.watch("").unwrap();
    assert_eq!(next(&mut watch).await, "");
    cell.hold_seal().await;
    let mut late = b.begin();
    late.get("x").await.unwrap();
    a.put("x", "1").await.unwrap();
    late.put("y", "2");
    late.commit().await.unwrap();
    catch_up(&cell, &a).await;
    cell.release_seal().await;
    assert_eq!([next(&mut watch).await, next(&mut watch).await], ["y=2", "x=1"]);
}

#[tokio::test]
async fn what_was_missed_comes_as_one_difference() {
    let cell = Cell::start("repeats = []").await;
    let jammer = Jammer::default();
    let agent = jammer.connect(&cell, cell.builder().listen_only().mirror(""));
    let mut watch = agent.watch("").unwrap();
    assert_eq!(next(&mut watch).await, "");
    cell.put(&[("a", "1"), ("b", "1"), ("c", "1")]).await;
    assert_eq!(next(&mut watch).await, "a=1 b=1 c=1");

    jammer.hide(&cell, &agent, &[("a", "2"), ("d", "2")]).await;
    cell.mirror().await.delete("b").await.unwrap();
    let witness = cell.mirror().await;
    witness.scan("").await.unwrap();
    let deleted_by = witness.stats().server_time_us;
    until(async || agent.stats().server_time_us > deleted_by).await;
    jammer.jam(&[]);
    assert_eq!(next(&mut watch).await, "a=2 b=- d=2");
}

#[tokio::test]
async fn a_watch_says_when_it_is_stale_and_when_it_is_fresh_again() {
    let mut cell = Cell::start("").await;
    let agent = cell.builder().mirror("").max_age(Duration::from_secs(1)).connect().await.unwrap();
    let mut watch = agent.watch("").unwrap();
    // On a busy machine it may be stale before it is first fresh.
    while !next(&mut watch).await.is_empty() {}
    cell.stop().await;
    assert_eq!(next(&mut watch).await, "Stale");
    cell.resume().await;
    assert_eq!(next(&mut watch).await, "Fresh");
}
