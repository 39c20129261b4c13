//! What serializability rules out, tried under every protocol, on mirrors and on caches, and both with the seal
//! moving and with it held so that commits can be dated back.
//!
//! A protocol may stop an anomaly at any step and in either transaction, so these assert only the outcome.

use bdisk_agent::{Agent, ErrorKind, Result, Transaction};
use bdisk_txn::Protocol;

use crate::harness::{Cell, catch_up, pairs, text};

struct Stage {
    cell: Cell,
    agents: [Agent; 3],
}

impl Stage {
    fn begin(&self) -> [Transaction; 3] {
        self.agents.each_ref().map(Agent::begin)
    }

    /// The database at the end.
    async fn state(&self) -> Vec<String> {
        self.cell.release_seal().await;
        pairs(&self.cell.mirror().await.scan("").await.unwrap())
    }
}

/// Runs `scenario` on a database of x=10 and y=20 in every arrangement.
async fn everywhere(scenario: impl AsyncFn(&Stage)) {
    for protocol in Protocol::ALL {
        for (mirrored, held) in [(true, true), (true, false), (false, true), (false, false)] {
            println!("{protocol:?}, mirrored: {mirrored}, seal held: {held}");
            let cell = Cell::start_with("", |config| config.protocol = protocol).await;
            cell.put(&[("x", "10"), ("y", "20")]).await;
            let agent = async || {
                let builder = if mirrored { cell.builder().mirror("") } else { cell.builder() };
                let agent = builder.connect().await.unwrap();
                agent.sync().await.unwrap();
                assert_eq!(pairs(&agent.scan("").await.unwrap()), ["x=10", "y=20"]);
                agent
            };
            let agents = [agent().await, agent().await, agent().await];
            if held {
                cell.hold_seal().await;
            }
            scenario(&Stage { cell, agents }).await;
        }
    }
}

async fn number(txn: &mut Transaction, key: &str) -> Result<i64> {
    Ok(text(txn.get(key).await?).unwrap().parse().unwrap())
}

/// The result, unless a conflict ended the transaction.
fn survived<T>(result: Result<T>) -> Option<T> {
    result.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Conflict, "{error}")).ok()
}

async fn commits(txn: Transaction) -> bool {
    survived(txn.commit().await).is_some()
}

#[tokio::test]
async fn no_dirty_write() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        t1.put("x", "1");
        t2.put("x", "2");
        t2.put("y", "2");
        t1.put("y", "1");
        let (first, second) = tokio::join!(commits(t1), commits(t2));
        let state = stage.state().await;
        assert!(
            (first && state == ["x=1", "y=1"]) || (second && state == ["x=2", "y=2"]),
            "{state:?}"
        );
    })
    .await;
}

#[tokio::test]
async fn no_aborted_read() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        number(&mut t1, "y").await.unwrap();
        t1.put("x", "dropped");
        drop(t1);

        // This one reaches the server, which rejects it.
        let mut t1 = stage.agents[0].begin();
        let mark = stage.agents[0].mark().await.unwrap();
        stage.agents[2].put("z", "30").await.unwrap();
        t1.require_unchanged("z", mark);
        t1.put("x", "rejected");
        assert_eq!(t1.commit().await.unwrap_err().kind(), ErrorKind::Changed);

        assert_eq!(number(&mut t2, "x").await.unwrap(), 10);
        drop(t2);
        assert_eq!(stage.state().await, ["x=10", "y=20", "z=30"]);
    })
    .await;
}

#[tokio::test]
async fn no_intermediate_read() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        t1.put("x", "101");
        assert_eq!(number(&mut t2, "x").await.unwrap(), 10);
        drop(t2);
        t1.put("x", "11");
        let expected = if commits(t1).await { 11 } else { 10 };
        stage.agents[1].sync().await.unwrap();
        assert_eq!(number(&mut stage.agents[1].begin(), "x").await.unwrap(), expected);
    })
    .await;
}

#[tokio::test]
async fn no_circular_information_flow() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        t1.put("x", "11");
        t2.put("y", "22");
        assert_eq!(number(&mut t1, "y").await.unwrap(), 20);
        assert_eq!(number(&mut t2, "x").await.unwrap(), 10);
        let (first, second) = tokio::join!(commits(t1), commits(t2));
        assert!(first != second);
        assert_eq!(stage.state().await, if first { ["x=11", "y=20"] } else { ["x=10", "y=22"] });
    })
    .await;
}

#[tokio::test]
async fn no_lost_update() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        let (x1, x2) = (number(&mut t1, "x").await.unwrap(), number(&mut t2, "x").await.unwrap());
        t1.put("x", (x1 + 1).to_string());
        t2.put("x", (x2 + 5).to_string());
        let (first, second) = (commits(t1).await, commits(t2).await);
        assert!(first != second);
        assert_eq!(stage.state().await[0], if first { "x=11" } else { "x=15" });
    })
    .await;
}

#[tokio::test]
async fn no_read_skew() {
    for begin in [Agent::begin, Agent::begin_read] {
        everywhere(async |stage| {
            let mut reader = begin(&stage.agents[0]);
            let x = number(&mut reader, "x").await.unwrap();
            let mut transfer = stage.agents[1].begin();
            transfer.put("x", "5");
            transfer.put("y", "25");
            assert!(commits(transfer).await);
            stage.cell.release_seal().await;
            catch_up(&stage.cell, &stage.agents[0]).await;
            if let Some(y) = survived(number(&mut reader, "y").await)
                && commits(reader).await
            {
                assert_eq!(x + y, 30);
            }
        })
        .await;
    }
}

#[tokio::test]
async fn no_write_skew() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        for txn in [&mut t1, &mut t2] {
            assert_eq!(number(txn, "x").await.unwrap() + number(txn, "y").await.unwrap(), 30);
        }
        t1.put("x", "-20");
        t2.put("y", "-10");
        let (first, second) = tokio::join!(commits(t1), commits(t2));
        assert!(first != second);
        assert_eq!(stage.state().await, if first { ["x=-20", "y=20"] } else { ["x=10", "y=-10"] });
    })
    .await;
}

#[tokio::test]
async fn no_phantom_between_two_that_found_a_prefix_empty() {
    everywhere(async |stage| {
        let [mut t1, mut t2, _] = stage.begin();
        for (txn, key) in [(&mut t1, "seat/ann"), (&mut t2, "seat/bob")] {
            assert!(txn.scan("seat/").await.unwrap().is_empty());
            txn.put(key, "1");
        }
        let (first, second) = tokio::join!(commits(t1), commits(t2));
        assert!(first != second);
        assert_eq!(stage.state().await.len(), 3);
    })
    .await;
}

#[tokio::test]
async fn no_phantom_in_a_second_scan() {
    for begin in [Agent::begin, Agent::begin_read] {
        everywhere(async |stage| {
            let mut reader = begin(&stage.agents[0]);
            let before = pairs(&reader.scan("").await.unwrap());
            let mut writer = stage.agents[1].begin();
            writer.put("w", "1");
            writer.delete("y");
            assert!(commits(writer).await);
            stage.cell.release_seal().await;
            catch_up(&stage.cell, &stage.agents[0]).await;
            if let Some(after) = survived(reader.scan("").await)
                && commits(reader).await
            {
                assert_eq!(pairs(&after), before);
            }
        })
        .await;
    }
}

/// Fekete's anomaly: the reader sees the deposit but not the withdrawal, which did not see the deposit.
#[tokio::test]
async fn no_read_only_anomaly() {
    for begin in [Agent::begin, Agent::begin_read] {
        everywhere(async |stage| {
            let [mut withdrawal, mut deposit, _] = stage.begin();
            assert_eq!(number(&mut withdrawal, "y").await.unwrap(), 20);
            deposit.put("y", "25");
            assert!(commits(deposit).await);
            catch_up(&stage.cell, &stage.agents[2]).await;

            let mut reader = begin(&stage.agents[2]);
            let x = survived(number(&mut reader, "x").await);
            // The reader may have to wait for the seal, which moves only after the withdrawal has had its chance.
            let read = async {
                let y = survived(number(&mut reader, "y").await);
                if commits(reader).await { x.zip(y) } else { None }
            };
            let withdraw = async {
                withdrawal.put("x", "0");
                let withdrawn = commits(withdrawal).await;
                stage.cell.release_seal().await;
                withdrawn
            };
            let (seen, withdrawn) = tokio::join!(read, withdraw);
            assert!(!(withdrawn && seen == Some((10, 25))));
            assert!(withdrawn || seen.is_some());
        })
        .await;
    }
}
