//! What PVTO commits that plain optimistic control would not, and what it aborts without asking.

use bdisk_agent::{Agent, ErrorKind};

use crate::harness::{Cell, catch_up, pairs, text};

/// Two mirrors of x=1 and y=2, with the seal held.
async fn stage() -> (Cell, Agent, Agent) {
    let cell = Cell::start("").await;
    cell.put(&[("x", "1"), ("y", "2")]).await;
    let (a, b) = (cell.mirror().await, cell.mirror().await);
    for agent in [&a, &b] {
        agent.scan("").await.unwrap();
    }
    cell.hold_seal().await;
    (cell, a, b)
}

/// r1(x) w1(x) r2(x) c1 r2(y) c2.
#[tokio::test]
async fn example_1_of_the_paper_commits_both() {
    for begin in [Agent::begin, Agent::begin_read] {
        let (cell, a, b) = stage().await;
        let (mut t1, mut t2) = (a.begin(), begin(&b));
        t1.get("x").await.unwrap();
        t1.put("x", "new");
        assert_eq!(text(t2.get("x").await.unwrap()).unwrap(), "1");
        assert!(t1.commit().await.unwrap().version.is_some());
        catch_up(&cell, &b).await;
        assert_eq!(text(t2.get("y").await.unwrap()).unwrap(), "2");
        assert_eq!(t2.commit().await.unwrap().version, None);
    }
}

#[tokio::test]
async fn an_update_is_dated_before_an_earlier_commit() {
    let (cell, a, b) = stage().await;
    let mut late = b.begin();
    late.get("x").await.unwrap();
    let mut early = a.begin();
    early.put("x", "new");
    let early = early.commit().await.unwrap().version.unwrap();
    catch_up(&cell, &b).await;

    late.put("y", "from the old x");
    assert!(late.commit().await.unwrap().version.unwrap() < early);
    assert_eq!(cell.status().await.dated_back, 1);
}

#[tokio::test]
async fn nothing_is_dated_before_the_seal() {
    let (cell, a, b) = stage().await;
    let mut late = b.begin();
    late.get("x").await.unwrap();
    a.put("x", "new").await.unwrap();
    cell.release_seal().await;
    late.put("y", "from the old x");
    assert_eq!(late.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
}

#[tokio::test]
async fn a_doomed_update_is_aborted_without_a_byte_on_the_uplink() {
    // The rival overwrites x after reading y, so the doomed one can write neither, before or after it hears that.
    for (key, writes_first) in [("x", true), ("x", false), ("y", true), ("y", false)] {
        let (cell, a, b) = stage().await;
        let sent = b.stats().uplink_bytes;
        let mut doomed = b.begin();
        doomed.get("x").await.unwrap();
        if writes_first {
            doomed.put(key, "lost");
        }
        let mut rival = a.begin();
        rival.get("y").await.unwrap();
        rival.put("x", "won");
        rival.commit().await.unwrap();
        catch_up(&cell, &b).await;
        if !writes_first {
            doomed.put(key, "lost");
        }

        assert_eq!(doomed.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
        assert_eq!((b.stats().uplink_bytes, b.stats().aborted_early), (sent, 1));
        assert_eq!(cell.status().await.rejected, 0);
    }
}

#[tokio::test]
async fn a_snapshot_on_a_mirror_outlasts_any_number_of_commits() {
    let (cell, a, b) = stage().await;
    cell.release_seal().await;
    let mut reader = b.begin_read();
    reader.get("x").await.unwrap();
    for n in 0..30 {
        a.put("y", n.to_string()).await.unwrap();
        a.delete("x").await.unwrap();
        a.put(format!("z{n}"), "").await.unwrap();
    }
    b.sync().await.unwrap();
    assert_eq!(b.scan("").await.unwrap().len(), 31);
    assert_eq!(pairs(&reader.scan("").await.unwrap()), ["x=1", "y=2"]);
    assert_eq!(reader.commit().await.unwrap().version, None);
}

#[tokio::test]
async fn one_key_needs_no_seal_and_a_snapshot_stays_behind_it() {
    let (cell, a, b) = stage().await;
    a.put("x", "new").await.unwrap();
    catch_up(&cell, &b).await;
    assert_eq!(pairs(&b.scan("").await.unwrap()), ["x=1", "y=2"]);
    assert_eq!(text(b.get("x").await.unwrap()).unwrap(), "new");

    // Having seen it, the handle cannot go back: its next snapshot waits for the seal.
    let (after, ()) = tokio::join!(b.scan(""), cell.release_seal());
    assert_eq!(pairs(&after.unwrap()), ["x=new", "y=2"]);
}

#[tokio::test]
async fn a_key_that_must_be_unchanged_is_not_dated_around() {
    let (_cell, a, b) = stage().await;
    let mark = b.mark().await.unwrap();
    a.put("ghost", "1").await.unwrap();
    a.delete("ghost").await.unwrap();
    for (key, outcome) in [("ghost", Err(ErrorKind::Changed)), ("x", Ok(()))] {
        let update = b.update(async |txn| {
            txn.require_unchanged(key, mark);
            txn.put("y", key);
            Ok(())
        });
        assert_eq!(update.await.map_err(|error| error.kind()), outcome);
    }
}
