//! Readers that come back after they have missed some writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bdisk_agent::Agent;
use bdisk_agent_driver::SharedReceiver;

use crate::rig::{PATIENCE, Rig, until};
use crate::row::millis;
use crate::servers::{Client, Ours, Redis};
use crate::{Row, data};

/// Without repeats, a report is lost for good after a second.
const SCHEDULE: &str = "rate = \"10mbit\"\nrepeats = []";
const GAP: Duration = Duration::from_secs(2);
/// The first 1,000 keys. A crowd with mirrors of everything would not fit the memory.
const CHANGED_PREFIX: &str = "key:000000000";

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, changed, crowd) = (rig.keys(100_000), rig.scale(1000, 10), rig.scale(1000, 10));
    let alone = come_back(rig, keys, changed, 1, "").await?;
    let large = come_back(rig, 10 * keys, changed, 1, "").await?;
    let together = come_back(rig, keys, changed, crowd, CHANGED_PREFIX).await?;

    let times: Vec<_> = large.iter().zip(&alone).map(|(a, b)| (a.millis, b.millis)).collect();
    let measure = format!("time to catch up with {changed} changes among {} keys", 10 * keys);
    let mut rows = vec![
        Row::less(&measure, "ms", "a tenth of the keys", &times)
            .target(0.5)
            .arranged("one listen-only mirror of everything, at 10mbit"),
    ];
    for (readers, rounds) in [(1, alone), (crowd, together)] {
        let peer = resume_replicas(rig, keys, changed, readers).await?;
        let bytes: Vec<_> = rounds.iter().map(|round| (round.bytes, peer)).collect();
        let measure = format!("bytes sent until {readers} returning readers have caught up");
        rows.push(Row::less(&measure, "B", "redis", &bytes).arranged(
            "the content of all catch-up windows meanwhile; replicas resume with PSYNC; neither counts headers",
        ));
    }
    Ok(rows)
}

struct Round {
    millis: f64,
    bytes: f64,
}

/// Makes listeners deaf while keys change, and measures from when they hear again.
async fn come_back(
    rig: &Rig,
    keys: usize,
    changed: usize,
    readers: usize,
    prefix: &str,
) -> Result<Vec<Round>> {
    let mut ours =
        Ours::start(rig, rig.scale("rate = \"300mbit\"", "rate = \"20mbit\""), data::pairs(keys))
            .await?;
    let (ticket, is_deaf) = (ours.ticket()?, Arc::new(AtomicBool::new(false)));
    let receiver = SharedReceiver::open(&ticket, None)?;
    let mut agents = Vec::new();
    for _ in 0..readers {
        let builder = Agent::builder(ticket.clone()).listen_only().mirror(prefix);
        let is_deaf = is_deaf.clone();
        let loss = Box::new(move |_: &_| is_deaf.load(Relaxed));
        agents.push(receiver.attach(builder.timeout(PATIENCE).max_age(PATIENCE), Some(loss))?);
    }
    for agent in &agents {
        agent.ready().await?;
    }
    ours.restart(SCHEDULE).await?;

    let mut rounds = Vec::new();
    for round in 1..=rig.rounds() {
        is_deaf.store(true, Relaxed);
        let changes: Vec<_> = changes(round * keys, changed).collect();
        ours.load(changes.iter().cloned()).await?;
        tokio::time::sleep(GAP).await;
        let before = ours.status().await?;
        let started = Instant::now();
        is_deaf.store(false, Relaxed);
        for agent in &agents {
            until("a reader has caught up", async || Ok(agent.stats().report >= before.report))
                .await?;
        }
        let millis = millis(started.elapsed());
        let bytes = (ours.status().await?.window_bytes - before.window_bytes) as f64;
        rounds.push(Round { millis, bytes });
        for agent in &agents {
            let entries = agent.scan(CHANGED_PREFIX).await?;
            let held = entries.iter().take(changed).map(|entry| entry.value());
            ensure!(
                held.eq(changes.iter().map(|(_, value)| value.as_bytes())),
                "an agent has other data"
            );
        }
    }
    Ok(rounds)
}

fn changes(first_value: usize, count: usize) -> impl Iterator<Item = (String, String)> {
    (0..count).map(move |number| (data::key(number), data::value(first_value + number)))
}

/// The bytes that a primary sends to connections that resume from before the changes, as replicas do.
async fn resume_replicas(rig: &Rig, keys: usize, changed: usize, readers: usize) -> Result<f64> {
    let mut primary = Redis::start(rig, "--repl-diskless-sync-delay 0").await?;
    primary.load(data::pairs(keys)).await?;
    // A primary keeps a backlog only once it has had a replica.
    let mut replica = Redis::start(rig, "").await?;
    replica.client.call(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]).await?;
    until("a replica is loaded", async || {
        Ok(replica.info("replication", "master_link_status").await? == "up")
    })
    .await?;

    let id = primary.info("replication", "master_replid").await?;
    let left_at: usize = primary.info("replication", "master_repl_offset").await?.parse()?;
    primary.load(changes(keys, changed)).await?;
    let end: usize = primary.info("replication", "master_repl_offset").await?.parse()?;
    let mut bytes = 0;
    for _ in 0..readers {
        let mut client = Client::connect(primary.port).await?;
        let answer = client.call(&["PSYNC", &id, &(left_at + 1).to_string()]).await?;
        ensure!(answer.starts_with("CONTINUE"), "Redis does not resume: {answer}");
        bytes += client.read_bytes(end - left_at).await?.len();
    }
    Ok(bytes as f64)
}
