//! Reads, writes and limits.

use bdisk_agent::ErrorKind;
use bdisk_agent_driver::AgentExt;

use crate::harness::{Cell, pairs, patient, text, until};

#[tokio::test]
async fn an_agent_sees_its_own_commits() {
    let cell = Cell::start("").await;
    for agent in [cell.mirror().await, cell.builder().connect().await.unwrap()] {
        for n in 0..20 {
            agent.put("n", n.to_string()).await.unwrap();
            assert_eq!(text(agent.get("n").await.unwrap()), Some(n.to_string()));
            assert_eq!(pairs(&agent.scan("").await.unwrap()), [format!("n={n}")]);
        }
        agent.delete("n").await.unwrap();
        assert!(agent.get("n").await.unwrap().is_none());
        assert!(agent.scan("").await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn a_transaction_sees_its_own_writes() {
    let cell = Cell::start("").await;
    cell.put(&[("a", "1"), ("b", "2"), ("d", "4")]).await;
    let mut txn = cell.mirror().await.begin();
    txn.put("c", "3");
    txn.put("a", "one");
    txn.delete("b");
    assert_eq!(pairs(&txn.scan("").await.unwrap()), ["a=one", "c=3", "d=4"]);
    assert!(txn.get("b").await.unwrap().is_none());
}

#[tokio::test]
async fn a_late_listener_gets_everything_and_sends_nothing() {
    let cell = Cell::start("").await;
    let keys: Vec<_> = (0..2000).map(|n| format!("key/{n:04}")).collect();
    cell.put(&keys.iter().map(|key| (key.as_str(), key.as_str())).collect::<Vec<_>>()).await;
    until(async || cell.status().await.connections == 0).await;

    let agent = cell.builder().mirror("key/1").connect().await.unwrap();
    until(async || !agent.scan("key/1").await.unwrap().is_empty()).await;
    let entries = agent.scan("key/1").await.unwrap();
    assert!(entries.iter().map(|e| e.text().unwrap()).eq(&keys[1000..]));
    let stats = agent.stats();
    assert_eq!((stats.keys, stats.uplink_bytes), (1000, 0));
    assert_eq!(cell.status().await.connections, 0);
}

#[tokio::test]
async fn the_largest_keys_and_values_arrive_by_report_page_and_pull() {
    let cell = Cell::start("rate = \"40mbit\"").await;
    let early = cell.listener().await;
    early.ready().await.unwrap();
    let writer = cell.builder().connect().await.unwrap();
    let sizes = [(0, 0), (1024, 0), (1023, 1 << 20), (5, 1100), (6, 1200), (7, 9000)];
    let mut rows = sizes.map(|(key, value)| {
        (vec![0xff; key], (0..value).map(|i| (i % 251) as u8).collect::<Vec<_>>())
    });
    rows.sort();
    let mut txn = writer.begin();
    rows.iter().for_each(|(key, value)| txn.put(key, value));
    txn.commit().await.unwrap();

    for agent in [early, cell.listener().await, writer] {
        until(async || !agent.scan("").await.unwrap().is_empty()).await;
        let entries = agent.scan("").await.unwrap();
        assert!(
            entries
                .iter()
                .map(|e| (e.key(), e.value()))
                .eq(rows.iter().map(|(k, v)| (&k[..], &v[..])))
        );
    }
}

#[tokio::test]
async fn what_is_past_a_limit_is_refused_whole() {
    let cell = Cell::start("").await;
    let agent = cell.mirror().await;
    let writes: [Vec<(Vec<u8>, Vec<u8>)>; 4] = [
        vec![(vec![b'k'; 1025], vec![])],
        vec![(b"k".into(), vec![0; (1 << 20) + 1])],
        (0..10_000).map(|n| (n.to_string().into(), vec![])).collect(),
        (0..16).map(|n| (vec![n], vec![0; 1 << 20])).collect(),
    ];
    for writes in writes {
        let mut txn = agent.begin();
        txn.put("fine", "1");
        writes.iter().for_each(|(key, value)| txn.put(key, value));
        assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert_eq!(cell.status().await.accepted, 0);
}

#[tokio::test]
async fn a_listener_cannot_write() {
    let cell = Cell::start("").await;
    for builder in [patient(cell.listen_ticket()), cell.builder().listen_only()] {
        let agent = builder.connect().await.unwrap();
        assert_eq!(agent.put("k", "v").await.unwrap_err().kind(), ErrorKind::Denied);
    }
    assert_eq!(cell.status().await.connections, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn conflicts_are_retried_until_every_increment_counts() {
    let cell = Cell::start("").await;
    let mut tasks = Vec::new();
    for n in 0..4 {
        let agent =
            if n < 2 { cell.mirror().await } else { cell.builder().connect().await.unwrap() };
        tasks.push(tokio::spawn(async move {
            for _ in 0..25 {
                let key = String::from("counter");
                let increment = agent.update(async move |txn| {
                    let count: u32 = text(txn.get(&key).await?).map_or(0, |n| n.parse().unwrap());
                    txn.put(&key, (count + 1).to_string());
                    Ok(())
                });
                increment.await.unwrap();
            }
        }));
    }
    for task in tasks {
        task.await.unwrap();
    }
    assert_eq!(text(cell.mirror().await.get("counter").await.unwrap()).unwrap(), "100");
}

#[tokio::test]
async fn an_agent_carries_on_through_a_restart_with_the_replica_that_it_has() {
    let mut cell = Cell::start("").await;
    let agent = cell.mirror().await;
    agent.put("a", "1").await.unwrap();
    agent.get("a").await.unwrap();
    cell.stop().await;
    let (written, ()) = tokio::join!(agent.put("b", "2"), cell.resume());
    written.unwrap();
    assert_eq!(pairs(&agent.scan("").await.unwrap()), ["a=1", "b=2"]);
    assert_eq!(agent.stats().reloads, 0);
}

#[tokio::test]
async fn a_snapshot_after_a_mark_has_every_write_before_it() {
    let cell = Cell::start("seal_lag = \"1s\"").await;
    let agent = cell.mirror().await;
    let before = agent.stats().report;
    cell.put(&[("a", "1")]).await;
    crate::harness::until(async || agent.stats().report > before).await;

    agent.mark().await.unwrap();
    assert_eq!(pairs(&agent.scan("").await.unwrap()), ["a=1"]);
}

#[tokio::test]
async fn a_long_listing_is_of_one_snapshot_while_keys_move() {
    const KEYS: usize = 3000;
    let cell = Cell::start("").await;
    let agent = cell.mirror().await;
    let mut txn = agent.begin();
    (0..KEYS).for_each(|n| txn.put(format!("a/{n:04}"), "v"));
    txn.commit().await.unwrap();
    let mover = agent.clone();
    let moving = tokio::spawn(async move {
        for n in 0..50 {
            let mut txn = mover.begin();
            txn.delete(format!("a/{n:04}"));
            txn.put(format!("z/{n:04}"), "v");
            txn.commit().await.unwrap();
        }
    });
    while !moving.is_finished() {
        let mut keys = Vec::new();
        let gather = |key: &bdisk_wire::Blob| {
            keys.push(key.clone());
            true
        };
        agent.list_keys(b"", b"", gather).await.unwrap();
        assert_eq!(keys.len(), KEYS);
        assert!(keys.is_sorted_by(|a, b| a < b));
    }
    moving.await.unwrap();
}
