//! Strangers on the multicast groups.

use std::collections::{HashMap, HashSet};

use bdisk_agent::{Agent, Event};
use bdisk_agent_driver::{AgentExt, Connection};
use bdisk_wire::block::{Header, Lane};
use bdisk_wire::uplink::{Admin, Reply, Request};

use super::peer::{admin, issue};
use super::tap::Tap;
use crate::harness::{Cell, patient, text, until};

async fn sees(agent: &Agent, value: &str) {
    until(async || text(agent.get("k").await.unwrap()).as_deref() == Some(value)).await;
}

#[tokio::test]
async fn another_server_forgeries_garbage_and_replays_change_nothing() {
    let mut cell = Cell::start("").await;
    let mut tap = Tap::on(&cell);
    cell.put(&[("k", "old")]).await;
    let old = tap.find(|header| header.lane == Lane::Reports && header.position.0 == 1).await;
    cell.stop().await;
    cell.resume().await;
    cell.put(&[("k", "new")]).await;
    let agent = cell.listener().await;
    sees(&agent, "new").await;
    let mut watch = agent.watch("").unwrap();
    watch.next().await;
    let recent = |header: &Header| header.lane == Lane::Reports && header.position.0 == 2;
    let database = Header::parse(&old).unwrap().database;

    let other = Cell::start_with("", |config| config.groups = cell.config.groups).await;
    for _ in 0..3 {
        other.put(&[("k", "theirs"), ("extra", "theirs")]).await;
    }
    let mut disguised = tap.find(|h| h.lane == Lane::Reports && h.position.0 == 3).await;
    disguised[4..8].copy_from_slice(&database);
    until(async || agent.stats().dropped_foreign > 0).await;

    let mut random = fastrand::Rng::with_seed(5);
    until(async || {
        let replayed = tap.find(|header| header.database == database && recent(header)).await;
        let mut altered = replayed.clone();
        altered[random.usize(..replayed.len())] ^= 1 << random.u8(..8);
        let mut garbage = vec![0; random.usize(1..1400)];
        random.fill(&mut garbage);
        for datagram in [&old, &replayed, &replayed[..70], &altered, &disguised, &garbage] {
            tap.send(datagram);
        }
        let stats = agent.stats();
        [stats.dropped_old, stats.dropped_duplicate, stats.dropped_malformed, stats.dropped_forged]
            .iter()
            .all(|&count| count >= 20)
    })
    .await;

    cell.put(&[("k", "newer")]).await;
    let Event::Changes(changes) = watch.next().await else { panic!("the watch lost track") };
    let changes: Vec<_> = changes.iter().map(|change| (change.key(), change.value())).collect();
    assert_eq!(changes, [(&b"k"[..], Some(&b"newer"[..]))]);
    assert_eq!((agent.stats().report, agent.stats().keys), (3, 1));
}

#[tokio::test]
async fn an_encrypted_capture_shows_no_key_value_or_disk() {
    let words = ["private-key", "private-value", "private-disk"];
    for encrypt in [false, true] {
        let schedule = "[[disk]]\nname = \"private-disk\"";
        let cell = Cell::start_with(schedule, |config| config.encrypt = encrypt).await;
        let tap = Tap::on(&cell);
        let large = words[1].repeat(1000);
        cell.put(&[(words[0], words[1]), ("private-key/large", &large)]).await;
        let agent = cell.listener().await;
        until(async || {
            text(agent.get("private-key/large").await.unwrap()).as_ref() == Some(&large)
        })
        .await;
        until(async || agent.notice().is_some()).await;
        tap.await_airings(1).await;
        let shows = |word| String::from_utf8_lossy(&tap.recording().concat()).contains(word);
        if encrypt {
            assert_eq!(words.map(shows), [false; 3]);
        } else {
            until(async || words.into_iter().all(shows)).await;
        }
    }
}

#[tokio::test]
async fn a_new_key_reaches_valid_tickets_and_locks_out_the_rest() {
    let cell = Cell::start_with("", |config| config.encrypt = true).await;
    cell.put(&[("k", "before")]).await;
    let mirror = async |ticket| patient(ticket).mirror("").connect().await.unwrap();
    let kept_ticket = issue(&cell, "kept", &[]).await;
    let kept = mirror(kept_ticket.clone()).await;
    let locked_out = [mirror(issue(&cell, "gone", &[]).await).await, cell.listener().await];
    for agent in locked_out.iter().chain([&kept]) {
        sees(agent, "before").await;
    }

    admin(&cell, Admin::RevokeTicket("gone".into())).await.unwrap();
    admin(&cell, Admin::RotateKey).await.unwrap();
    cell.put(&[("k", "after")]).await;
    // A running agent, one that starts from a ticket with the old key, and the rewritten listen ticket.
    for agent in [kept, mirror(kept_ticket).await, cell.listener().await] {
        sees(&agent, "after").await;
    }
    until(async || cell.status().await.refused > 0).await;
    for agent in locked_out {
        let dropped = agent.stats().dropped_no_key;
        until(async || agent.stats().dropped_no_key > dropped).await;
        assert_eq!(text(agent.get("k").await.unwrap()).unwrap(), "before");
    }
}

#[tokio::test]
async fn no_nonce_is_used_twice_across_restarts_and_restores() {
    let mut cell = Cell::start_with("", |config| config.encrypt = true).await;
    let backup = cell.config.data.with_file_name("backup");
    let mut connection = Connection::open(&cell.admin_ticket()).await.unwrap();
    let (mut reply, mut bytes) = (connection.call(Request::Admin(Admin::Backup)).await, Vec::new());
    while let Reply::Chunk(chunk) = reply.unwrap() {
        bytes.extend_from_slice(&chunk);
        reply = connection.next_reply().await;
    }
    std::fs::write(&backup, bytes).unwrap();
    drop(connection);

    let tap = Tap::on(&cell);
    let mut salts = HashSet::new();
    for restore_into in [None, None, Some("first"), Some("second")] {
        cell.stop().await;
        if let Some(name) = restore_into {
            cell.config.data.set_file_name(name);
            bdisk_server::backup::restore(&backup, &cell.config.data).unwrap();
        }
        let started = bdisk_net::wall_micros();
        cell.config.listen.as_mut().unwrap().set_port(0);
        cell.resume().await;
        let datagram = tap.find(|header| header.sent_at.0 >= started).await;
        assert!(salts.insert(Header::parse(&datagram).unwrap().salt));
    }
    let mut used = HashMap::new();
    for datagram in tap.recording() {
        let h = Header::parse(&datagram).unwrap();
        assert_eq!(h.key_generation, 1);
        let key_and_nonce = (h.salt, h.lane as u8, h.number, h.index);
        assert_eq!(*used.entry(key_and_nonce).or_insert(datagram.clone()), datagram);
    }
}
