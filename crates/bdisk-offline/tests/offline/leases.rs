//! Leases against online writers, other leases, time and restarts.

use std::time::Duration;

use bdisk_agent::ErrorKind;
use bdisk_agent_driver::Connection;
use bdisk_offline::{Lease, LeaseMode, State, Step, Transaction, Workspace};
use bdisk_offline_core::parse_id;
use bdisk_txn::Protocol;
use bdisk_wire::offline::OfflineRequest;
use bdisk_wire::uplink::{Admin, Commit, Conflict, Holder, Lock, Reply, Request, Write};
use bdisk_wire::{CommitId, Timestamp};
use tokio::task::JoinSet;

use crate::harness::{Shop, of, rerun, says, sell};

const HOUR: Duration = Duration::from_secs(3600);
const MOMENT: Duration = Duration::from_millis(300);

fn leasing(key: &str, mode: LeaseMode, length: Duration) -> Transaction {
    Transaction::new().lease(Lease::key(key, mode, length))
}

/// A workspace that has asked for a lease, and whether it holds it.
async fn lessee(shop: &Shop, name: &str, stage: Transaction) -> (Workspace, bool) {
    let mut workspace = shop.workspace(name).await;
    workspace.stage(stage).unwrap();
    let is_held = shop.sync(&mut workspace).await.leases[0].left.is_some();
    (workspace, is_held)
}

/// Waits until the server has told an online writer of `key` to wait.
async fn turns_away(shop: &Shop, key: &str) {
    let hasty = shop.hasty().await;
    loop {
        let error = hasty.put(key, "0").await.unwrap_err();
        if error.kind() == ErrorKind::Timeout && error.to_string().contains("lease on") {
            return;
        }
    }
}

#[tokio::test]
async fn a_holder_commits_whatever_others_try_also_across_a_restart() {
    let shop = Shop::open(&[("stock", "1")]).await;
    let mut optimist = shop.workspace("optimist").await;
    optimist.run(of([sell(1)])).unwrap();
    let (mut holder, is_held) =
        lessee(&shop, "holder", leasing("stock", LeaseMode::Write, HOUR)).await;
    assert!(is_held);
    holder.run(of([sell(1)])).unwrap();

    let shop = shop.restart().await;
    turns_away(&shop, "stock").await;
    shop.put("other", "goes on").await;
    let hasty = shop.hasty().await;
    while !optimist.sync(&hasty).await.unwrap_err().to_string().contains("write lease on stock") {}

    let outcome = shop.sync(&mut holder).await;
    assert_eq!((outcome.state, rerun(&outcome)), (State::Committed, vec![]));
    assert_eq!(shop.sync(&mut optimist).await.state, State::Refused);
    assert!(shop.status().await.leases.is_empty());
}

#[tokio::test]
async fn a_lease_on_a_prefix_keeps_phantoms_from_a_scan() {
    let shop = Shop::open(&[("seat/1", "taken")]).await;
    let count = of([Step::new("count", r#"scan("seat/").len()"#)]);
    let (mut holder, _) =
        lessee(&shop, "w", count.lease(Lease::prefix("seat/", LeaseMode::Read, HOUR))).await;
    turns_away(&shop, "seat/2").await;

    holder.run(Transaction::new()).unwrap();
    let (outcome, ()) = tokio::join!(shop.sync(&mut holder), shop.put("seat/2", "taken"));
    assert_eq!(outcome.state, State::Committed);
}

#[tokio::test]
async fn an_expired_lease_blocks_no_one() {
    let shop = Shop::open(&[("stock", "1")]).await;
    let (mut holder, _) = lessee(&shop, "w", leasing("stock", LeaseMode::Write, MOMENT)).await;
    holder.run(of([sell(1)])).unwrap();

    shop.put("stock", "0").await;
    assert!(shop.status().await.leases.is_empty());
    assert_eq!(shop.sync(&mut holder).await.state, State::Refused);
}

#[tokio::test]
async fn a_deadlock_ends_by_timeout() {
    let shop = Shop::open_with(&[], |config| config.leases.wait = MOMENT).await;
    let cross = |own, other| {
        leasing(own, LeaseMode::Write, HOUR)
            .step(Step::new("s", "put(params.k, 1)").param("k", other))
    };
    let (mut first, _) = lessee(&shop, "first", cross("a", "b")).await;
    let (mut second, _) = lessee(&shop, "second", cross("b", "a")).await;
    first.run(Transaction::new()).unwrap();
    second.run(Transaction::new()).unwrap();

    let (first, second) = tokio::join!(shop.sync(&mut first), shop.sync(&mut second));
    assert_eq!((first.state, second.state), (State::Committed, State::Committed));
}

#[tokio::test]
async fn leases_bind_under_every_protocol() {
    for protocol in Protocol::ALL {
        let shop = Shop::open_with(&[("stock", "5")], |config| {
            (config.protocol, config.schedule.lock_timeout) = (protocol, MOMENT);
        });
        let shop = shop.await;
        let (mut holder, _) =
            lessee(&shop, "holder", leasing("stock", LeaseMode::Write, HOUR)).await;
        holder
            .run(of([Step::new("sell", r#"put("stock", get("stock") + "h"); get("stock")"#)]))
            .unwrap();
        let mut optimist = shop.workspace("optimist").await;
        optimist.run(of([Step::new("sell", r#"put("stock", get("stock") + "o")"#)])).unwrap();

        let online = shop.office.update(async |txn| {
            let stock = txn.get("stock").await?.unwrap();
            txn.put("stock", [stock.value(), b"u"].concat());
            Ok(())
        });
        let last = async {
            while shop.status().await.waiting_commits == 0 {}
            shop.sync(&mut holder).await
        };
        let (online, optimist, holder) = tokio::join!(online, shop.sync(&mut optimist), last);
        online.unwrap();
        assert_eq!([holder.state, optimist.state], [State::Committed; 2], "{}", protocol.name());
        let stock = shop.get("stock").await.unwrap();
        assert!(["5hou", "5huo"].contains(&&*stock), "{}: {stock}", protocol.name());
    }
}

#[tokio::test]
async fn the_locks_of_online_writers_do_not_block_a_holder() {
    let shop = Shop::open_with(&[("stock", "5")], |config| {
        (config.protocol, config.schedule.lock_timeout) = (Protocol::Mvt, HOUR);
    });
    let shop = shop.await;
    let lock = async |number| {
        let holder = Holder { id: CommitId([number; 12]), timestamp: Timestamp::ZERO };
        let lock = Lock { holder, writes: vec!["stock".into()], read: None };
        let Reply::Granted(point) = shop.call(Request::Lock(lock)).await else { panic!() };
        Holder { timestamp: point.timestamp, ..holder }
    };
    let mut holder = shop.workspace("holder").await;
    let early = lock(1).await;
    holder.stage(leasing("stock", LeaseMode::Write, HOUR)).unwrap();
    shop.sync(&mut holder).await;
    holder.run(of([sell(1)])).unwrap();

    let commit = Request::Commit(Commit {
        epoch: shop.status().await.epoch,
        holder: Some(early),
        writes: vec![Write { key: "stock".into(), value: None }],
        ..Commit::default()
    });
    let mut uplink = Connection::open(&shop.ticket()).await.unwrap();
    says(uplink.call(commit.clone()).await.unwrap_err(), &["write lease on stock"]);
    let late = lock(2).await;
    // The new hoard waits for the seal, and so for every older transaction.
    let give_up = async {
        while shop.status().await.offline_committed == 0 {}
        shop.call(Request::Release(late.id)).await
    };
    assert_eq!(tokio::join!(shop.sync(&mut holder), give_up).0.state, State::Committed);
    assert_eq!(shop.call(commit).await, Reply::Rejected(Conflict::Expired));
}

#[tokio::test]
async fn an_online_writer_that_times_out_knows_that_nothing_was_committed() {
    let shop = Shop::open(&[]).await;
    let _holder = lessee(&shop, "w", leasing("k", LeaseMode::Read, HOUR)).await;
    let agent = shop.builder().timeout(2 * MOMENT).connect().await.unwrap();
    // So many large ones keep some sending under way when their time is up.
    let mut writers = JoinSet::new();
    for agent in std::iter::repeat_n(agent, 20) {
        writers.spawn(async move { agent.put("k", [0; 20_000]).await.unwrap_err() });
    }
    for error in writers.join_all().await {
        // One whose first answer came too late names no lease.
        let names_lease = error.to_string().contains("read lease on k");
        assert!(!names_lease || error.kind() == ErrorKind::Timeout, "{error}");
    }
    turns_away(&shop, "k").await;
    assert_eq!(shop.get("k").await, None);
}

#[tokio::test]
async fn limit_writers_hold_at_once_and_lose_no_update() {
    let shop = Shop::open_with(&[("stock", "10")], |config| config.leases.limit = 2).await;
    let mut holders = Vec::new();
    for (name, is_granted) in [("a", true), ("b", true), ("c", false)] {
        let stage = leasing("stock", LeaseMode::Write, HOUR).step(sell(1));
        let (workspace, is_held) = lessee(&shop, name, stage).await;
        assert_eq!(is_held, is_granted, "{name}");
        holders.push(workspace);
    }
    for holder in &mut holders {
        holder.run(Transaction::new()).unwrap();
        assert_eq!(shop.sync(holder).await.state, State::Committed);
    }
    assert_eq!(shop.get("stock").await.unwrap(), "7");
}

#[tokio::test]
async fn an_abort_or_a_revocation_passes_the_lease_on() {
    let shop = Shop::open(&[]).await;
    let (mut first, _) = lessee(&shop, "first", leasing("k", LeaseMode::Write, HOUR)).await;
    let (mut second, is_held) = lessee(&shop, "second", leasing("k", LeaseMode::Read, HOUR)).await;
    assert!(!is_held);

    first.abort().unwrap();
    first.sync(&shop.office).await.unwrap();
    let outcome = shop.sync(&mut second).await;
    assert!(outcome.leases[0].left.is_some());

    shop.call(Request::Offline(OfflineRequest::Revoke(parse_id(&outcome.id).unwrap()))).await;
    assert!(shop.status().await.leases.is_empty());
}

#[tokio::test]
async fn a_lease_needs_the_right_is_capped_and_ends_with_its_ticket() {
    let shop = Shop::open_with(&[], |config| config.leases.longest = HOUR / 2).await;
    let mut workspace = shop.workspace("w").await;
    workspace.stage(leasing("seat", LeaseMode::Write, HOUR)).unwrap();
    for (name, write, lease, cause) in
        [("ann", "seat", false, "may not take leases"), ("bob", "x", true, "may not write seat")]
    {
        says(workspace.sync(&shop.clerk(name, write, lease).await).await.unwrap_err(), &[cause]);
    }

    let outcomes = workspace.sync(&shop.clerk("cat", "seat", true).await).await.unwrap();
    assert!(shop.status().await.leases[0].left_ms.unwrap() <= 1_800_000);
    assert!(outcomes[0].leases[0].left.is_some());
    assert_eq!(shop.status().await.leases[0].ticket, "cat");

    shop.call(Request::Admin(Admin::RevokeTicket("cat".into()))).await;
    shop.put("seat", "free").await;
}
