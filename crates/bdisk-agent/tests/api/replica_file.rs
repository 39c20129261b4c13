//! Mirrors that outlast their process.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use bdisk_agent::{Agent, ErrorKind, Ticket};

use crate::harness::{Cell, pairs, patient, until};

async fn listener(cell: &Cell, file: &Path) -> Agent {
    patient(cell.listen_ticket()).mirror("k/").replica_file(file).connect().await.unwrap()
}

fn holds(file: &Path, text: &[u8]) -> bool {
    fs::read(file).is_ok_and(|bytes| bytes.windows(text.len()).any(|w| w == text))
}

/// Leaves `k/a=1` and `k/b=1` in the file.
async fn fill(cell: &Cell, file: &Path) {
    cell.put(&[("k/a", "1"), ("k/b", "1")]).await;
    let agent = cell.builder().mirror("k/").replica_file(file).connect().await.unwrap();
    agent.sync().await.unwrap();
    until(async || holds(file, b"k/b")).await;
}

#[tokio::test]
async fn a_restarted_agent_is_whole_as_soon_as_it_hears_the_server() {
    let (cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
    let file = dir.path().join("replica");
    fill(&cell, &file).await;

    let agent = listener(&cell, &file).await;
    until(async || {
        let stats = agent.stats();
        assert_eq!(stats.keys == 2, stats.age_ms.is_some());
        stats.complete
    })
    .await;
    assert_eq!(pairs(&agent.scan("k/").await.unwrap()), ["k/a=1", "k/b=1"]);
}

#[tokio::test]
async fn it_catches_up_with_what_was_written_while_it_was_down() {
    for restarts in [false, true] {
        let (mut cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
        let file = dir.path().join("replica");
        fill(&cell, &file).await;
        let writer = cell.mirror().await;
        writer.delete("k/a").await.unwrap();
        writer.put("k/b", "2").await.unwrap();
        cell.release_seal().await;
        // After a restart the server cannot repeat those reports.
        if restarts {
            cell.stop().await;
            cell.resume().await;
        }
        let agent = listener(&cell, &file).await;
        until(async || pairs(&agent.scan("k/").await.unwrap()) == ["k/b=2"]).await;
    }
}

#[tokio::test]
async fn with_an_uplink_it_asks_for_reports_as_old_as_the_last_repeat() {
    let (cell, dir) = (Cell::start("repeats = ['10m']").await, tempfile::tempdir().unwrap());
    let file = dir.path().join("replica");
    fill(&cell, &file).await;
    let saved = fs::read(&file).unwrap();
    for value in ["2", "3", "4"] {
        cell.put(&[("k/b", value)]).await;
    }

    // A host that stalls the agent makes it give up and reload, so it has several tries.
    for attempt in 0..3 {
        let file = dir.path().join(attempt.to_string());
        fs::write(&file, &saved).unwrap();
        let agent = cell.builder().mirror("k/").replica_file(file).connect().await.unwrap();
        until(async || pairs(&agent.scan("k/").await.unwrap()) == ["k/a=1", "k/b=4"]).await;
        if agent.stats().reloads == 0 {
            return assert!(agent.stats().repairs_asked > 0);
        }
    }
    panic!("it never caught up without a reload");
}

#[tokio::test]
async fn a_damaged_copy_is_replaced_and_a_newer_one_refused() {
    let (cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
    fill(&cell, &dir.path().join("replica")).await;
    let changed = |offset: usize| {
        let (mut bytes, file) =
            (fs::read(dir.path().join("replica")).unwrap(), dir.path().join(offset.to_string()));
        bytes[offset] ^= 2;
        fs::write(&file, bytes).unwrap();
        cell.builder().mirror("k/").replica_file(file).connect()
    };
    assert!(changed(17).await.unwrap_err().to_string().contains("newer bdisk"));
    assert_eq!(pairs(&changed(60).await.unwrap().scan("k/").await.unwrap()), ["k/a=1", "k/b=1"]);
}

#[tokio::test]
async fn a_file_that_is_no_replica_is_left_alone() {
    let (cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
    let file = dir.path().join("notes");
    fs::write(&file, "mine").unwrap();
    let error = cell.builder().replica_file(&file).connect().await.unwrap_err();
    assert_eq!((error.kind(), fs::read(&file).unwrap()), (ErrorKind::Invalid, b"mine".into()));
}

/// What an agent with no bound on the age reads from the file, and how old it says that is.
async fn last_known(ticket: &Ticket, file: &Path) -> (Vec<String>, Duration) {
    let builder = patient(ticket.clone()).max_age(None).mirror("k/").replica_file(file);
    let entries = builder.connect().await.unwrap().scan("k/").await.unwrap();
    (pairs(&entries), entries[0].age())
}

#[tokio::test]
async fn with_no_bound_on_the_age_it_serves_the_file_while_the_server_is_away() {
    let (mut cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
    let (file, ticket) = (dir.path().join("replica"), cell.listen_ticket());
    let began = Instant::now();
    fill(&cell, &file).await;
    let saved = Instant::now();
    cell.put(&[("k/b", "2")]).await;
    cell.stop().await;

    let at_least = saved.elapsed();
    let (held, age) = last_known(&ticket, &file).await;
    assert_eq!(held, ["k/a=1", "k/b=1"]);
    assert!(at_least <= age && age <= began.elapsed() + Duration::from_secs(1), "{age:?}");

    let agent =
        patient(ticket).max_age(None).mirror("k/").replica_file(file).connect().await.unwrap();
    cell.resume().await;
    until(async || pairs(&agent.scan("k/").await.unwrap()) == ["k/a=1", "k/b=2"]).await;
}

#[tokio::test]
async fn changes_are_appended_and_a_file_that_is_cut_anywhere_holds_a_whole_state() {
    let (mut cell, dir) = (Cell::start("seal_lag = 0").await, tempfile::tempdir().unwrap());
    let (file, ticket) = (dir.path().join("replica"), cell.listen_ticket());
    cell.put(&[("k/a", "old"), ("k/b", "old")]).await;
    let agent = cell.builder().mirror("k/").replica_file(&file).connect().await.unwrap();
    until(async || holds(&file, b"k/b")).await;
    let whole = fs::read(&file).unwrap();
    let mut txn = agent.begin();
    txn.delete("k/a");
    txn.put("k/c", "new");
    txn.commit().await.unwrap();
    until(async || holds(&file, b"k/c")).await;
    cell.put(&[("k/d", "last")]).await;
    until(async || holds(&file, b"k/d")).await;
    drop(agent);
    cell.stop().await;

    let bytes = fs::read(&file).unwrap();
    assert!(bytes.starts_with(&whole));
    let mut states = Vec::new();
    for len in (whole.len()..bytes.len()).step_by(7).chain([bytes.len()]) {
        let cut = dir.path().join(len.to_string());
        fs::write(&cut, &bytes[..len]).unwrap();
        states.push(last_known(&ticket, &cut).await.0.join(" "));
    }
    states.dedup();
    let expected = ["k/a=old k/b=old", "k/b=old k/c=new", "k/b=old k/c=new k/d=last"];
    assert!(states == expected || states == expected[..2], "{states:?}");
}

#[tokio::test]
async fn a_file_with_unsealed_writes_serves_the_snapshot_before_them_and_then_goes_on() {
    let (mut cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
    let (file, ticket) = (dir.path().join("replica"), cell.listen_ticket());
    cell.put(&[("k/a", "1"), ("k/b", "1")]).await;
    let agent = listener(&cell, &file).await;
    until(async || holds(&file, b"k/b")).await;
    cell.hold_seal().await;
    let writer = cell.builder().connect().await.unwrap();
    writer.put("k/a", "unsealed").await.unwrap();
    until(async || holds(&file, b"unsealed")).await;
    drop(agent);
    cell.stop().await;

    assert_eq!(last_known(&ticket, &file).await.0, ["k/a=1", "k/b=1"]);
    cell.resume().await;
    let agent = listener(&cell, &file).await;
    until(async || pairs(&agent.scan("k/").await.unwrap()) == ["k/a=unsealed", "k/b=1"]).await;
}
