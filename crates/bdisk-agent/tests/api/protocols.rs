//! What sets the other protocols apart, on a real server, and a change from one to another.

use std::time::Instant;

use bdisk_agent::{Agent, ErrorKind, Event, Level, Watch};
use bdisk_txn::Protocol;

use crate::harness::{Cell, catch_up, pairs, text, until};

/// Two mirrors of x=1 and y=2.
async fn stage(protocol: Protocol, schedule: &str) -> (Cell, Agent, Agent) {
    let cell = Cell::start_with(schedule, |config| config.protocol = protocol).await;
    cell.put(&[("x", "1"), ("y", "2")]).await;
    let (a, b) = (cell.mirror().await, cell.mirror().await);
    for agent in [&a, &b] {
        agent.scan("").await.unwrap();
    }
    (cell, a, b)
}

async fn next_keys(watch: &mut Watch) -> String {
    let Event::Changes(changes) = watch.next().await else { panic!("the watch went stale") };
    changes.iter().map(|change| change.key().escape_ascii().to_string()).collect()
}

#[tokio::test]
async fn running_agents_follow_a_server_from_protocol_to_protocol() {
    let (mut cell, writer, reader) = stage(Protocol::Pvto, "").await;
    let listener = cell.listener().await;
    for protocol in Protocol::ALL.into_iter().rev() {
        let mut straddler = reader.begin();
        straddler.get("x").await.unwrap();
        cell.stop().await;
        cell.config.protocol = protocol;
        cell.resume().await;

        let name = protocol.name();
        let rename = writer.update(async |txn| {
            txn.get("x").await?;
            txn.put("x", name);
            Ok(())
        });
        rename.await.unwrap();
        straddler.put("x", "lost update");
        assert_eq!(straddler.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
        let expected = [format!("x={name}"), "y=2".into()];
        until(async || pairs(&listener.scan("").await.unwrap()) == expected).await;
    }
}

#[tokio::test]
async fn a_commit_that_has_missed_its_deadline_still_commits() {
    let (_cell, agent, _) = stage(Protocol::Pvto, "").await;
    let mut txn = agent.begin();
    txn.set_deadline(Instant::now());
    txn.put("x", "late");
    txn.commit().await.unwrap();
    assert_eq!(text(agent.get("x").await.unwrap()).unwrap(), "late");
}

#[tokio::test]
async fn a_stale_read_ends_an_update_at_the_agent_at_the_server_or_not_at_all() {
    use Protocol::{Dependency, Occ, Pv, To};
    for (protocol, early, rejected) in [(Occ, 0, 1), (Pv, 1, 0), (Dependency, 1, 0), (To, 0, 0)] {
        let (cell, a, b) = stage(protocol, "").await;
        cell.hold_seal().await;
        let mut late = b.begin();
        late.get("x").await.unwrap();
        a.put("x", "new").await.unwrap();
        catch_up(&cell, &b).await;
        late.put("y", "from the old x");
        assert_eq!(late.commit().await.is_ok(), early + rejected == 0);
        assert_eq!((b.stats().aborted_early, b.stats().rejected), (early, rejected));
    }
}

/// Hwang's example 2. The last commit precedes the first and follows the second, which no timestamp could say.
#[tokio::test]
async fn a_listeners_watch_gets_the_order_that_the_graph_settles_on() {
    for protocol in [Protocol::Sg, Protocol::Hybrid] {
        let (cell, a, b) = stage(protocol, "").await;
        let (c, listener) = (cell.mirror().await, cell.listener().await);
        let mut watch = listener.watch("").unwrap();
        assert_eq!(next_keys(&mut watch).await, "xy");
        cell.hold_seal().await;

        let (mut second, mut third) = (b.begin(), c.begin());
        third.get("x").await.unwrap();
        a.put("x", "first").await.unwrap();
        second.get("y").await.unwrap();
        second.put("z", "second");
        second.commit().await.unwrap();
        third.put("y", "third");
        third.commit().await.unwrap();

        catch_up(&cell, &listener).await;
        assert_eq!(pairs(&listener.scan("").await.unwrap()), ["x=1", "y=2"]);
        cell.release_seal().await;
        for key in ["z", "y", "x"] {
            assert_eq!(next_keys(&mut watch).await, key);
        }
    }
}

/// Whether a reader of the old x gets past the new y, which it pulls or finds in its cache.
async fn reads_on(cell: &Cell, level: Level, y_depends_on_x: bool, is_cached: bool) -> bool {
    let (writer, cache) = (cell.mirror().await, cell.builder().connect().await.unwrap());
    cache.sync().await.unwrap();
    let mut reader = cache.begin_latest(level);
    reader.get("x").await.unwrap();

    writer.put("x", "new").await.unwrap();
    let mut update = writer.begin();
    if y_depends_on_x {
        update.get("x").await.unwrap();
    }
    update.put("y", "new");
    update.commit().await.unwrap();
    catch_up(cell, &cache).await;
    if is_cached {
        cache.get("y").await.unwrap();
    }
    reader.get("y").await.is_ok() && reader.commit().await.unwrap().version.is_none()
}

#[tokio::test]
async fn a_pulled_list_lets_a_weaker_reader_past_an_independent_update() {
    for is_cached in [false, true] {
        let (cell, ..) = stage(Protocol::Dependency, "").await;
        // A page on the air has no list, and may come before the answer to the pull.
        until(async || reads_on(&cell, Level::UpdateConsistent, false, is_cached).await).await;
        assert!(!reads_on(&cell, Level::Serializable, false, is_cached).await);
        assert!(!reads_on(&cell, Level::UpdateConsistent, true, is_cached).await);
    }
}

#[tokio::test]
async fn a_blocked_read_is_answered_when_the_older_writer_ends() {
    for commits in [true, false] {
        let (cell, a, b) = stage(Protocol::Mvt, "lock_timeout = \"1h\"").await;
        let mut writer = a.begin();
        writer.put("x", "new");
        writer.get("y").await.unwrap();

        let mut reader = b.begin();
        let end = async {
            until(async || cell.status().await.waiting_commits == 1).await;
            // Those who only read take no locks.
            assert_eq!(text(b.get("x").await.unwrap()).unwrap(), "1");
            if commits {
                writer.commit().await.unwrap();
            } else {
                drop(writer);
            }
        };
        let (x, ()) = tokio::join!(reader.get("x"), end);
        assert_eq!(text(x.unwrap()).unwrap(), if commits { "new" } else { "1" });
    }
}

#[tokio::test]
async fn an_older_transaction_reads_the_older_version_and_holds_the_seal() {
    let (cell, a, b) = stage(Protocol::Mvt, "lock_timeout = \"1h\"").await;
    let listener = cell.listener().await;
    listener.ready().await.unwrap();
    let mut older = b.begin();
    older.get("y").await.unwrap();
    a.put("x", "new").await.unwrap();
    catch_up(&cell, &b).await;
    catch_up(&cell, &listener).await;
    assert_eq!(pairs(&listener.scan("").await.unwrap()), ["x=1", "y=2"]);
    assert_eq!(text(older.get("x").await.unwrap()).unwrap(), "1");
    older.put("y", "old");
    older.commit().await.unwrap();
    until(async || pairs(&listener.scan("").await.unwrap()) == ["x=new", "y=old"]).await;
}

#[tokio::test]
async fn the_locks_of_a_transaction_that_never_ends_expire() {
    let (_cell, a, b) = stage(Protocol::Mvt, "lock_timeout = \"50ms\"").await;
    let mut idle = a.begin();
    idle.put("x", "never");
    idle.get("y").await.unwrap();
    b.put("x", "new").await.unwrap();
    assert_eq!(idle.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
}
