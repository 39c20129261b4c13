//! Mirrors that outlast their process.

use std::fs;
use std::path::Path;

use bdisk_agent::{Agent, ErrorKind};

use crate::harness::{Cell, pairs, patient, until};

async fn listener(cell: &Cell, file: &Path) -> Agent {
    patient(cell.listen_ticket()).mirror("k/").replica_file(file).connect().await.unwrap()
}

/// Leaves `k/a=1` and `k/b=1` in the file.
async fn fill(cell: &Cell, file: &Path) {
    cell.put(&[("k/a", "1"), ("k/b", "1")]).await;
    let _agent = listener(cell, file).await;
    until(async || fs::read(file).is_ok_and(|bytes| bytes.windows(3).any(|w| w == b"k/b"))).await;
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
async fn a_file_that_is_no_replica_is_left_alone() {
    let (cell, dir) = (Cell::start("").await, tempfile::tempdir().unwrap());
    let file = dir.path().join("notes");
    fs::write(&file, "mine").unwrap();
    let error = cell.builder().replica_file(&file).connect().await.unwrap_err();
    assert_eq!((error.kind(), fs::read(&file).unwrap()), (ErrorKind::Invalid, b"mine".into()));
}
