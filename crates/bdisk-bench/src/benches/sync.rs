//! Readers that start with nothing.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::rig::{Rig, until};
use crate::row::millis;
use crate::servers::{Ours, Redis, SHARED_SOCKETS};
use crate::{Row, data};

/// Nothing tells the server how fast its agents are, so the rate is the operator's to choose. These are about what
/// two cores can take.
const SHARED_SOCKET_MBIT: u32 = 300;
const OWN_SOCKETS_MBIT: u32 = 100;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let pairs: Vec<_> = data::pairs(rig.keys(200_000)).collect();
    let readers = rig.scale(20, 2);
    let schedule = |mbit| format!("rate = \"{}mbit\"", rig.scale(mbit, 10));
    let mut ours = Ours::start(rig, "", pairs.iter().cloned()).await?;
    let settings = "--repl-diskless-sync yes --repl-diskless-sync-delay 0 --rdbcompression no";
    let mut primary = Redis::start(rig, settings).await?;
    primary.load(pairs.iter().cloned()).await?;

    let (mut shared, mut own, mut cycles) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..rig.rounds() {
        let peer = ours.process.paused(replicate(rig, &primary, readers, pairs.len())).await?;
        ours.restart(&schedule(OWN_SOCKETS_MBIT)).await?;
        own.push((load(&ours, readers, readers, &pairs).await?, peer));
        ours.restart(&schedule(SHARED_SOCKET_MBIT)).await?;
        shared.push((load(&ours, readers, SHARED_SOCKETS, &pairs).await?, peer));
        let alone = load(&ours, 1, 1, &pairs).await?;
        cycles.push((1e3 * alone / ours.after_a_cycle().await?.program.cycle_us as f64, 1.1));
    }
    let measure = format!("time until {readers} cold readers hold every key");
    Ok(vec![
        Row::less(&measure, "ms", "redis", &shared).target(2.0).arranged(format!(
            "agents with a replica each share {SHARED_SOCKETS} sockets, at {SHARED_SOCKET_MBIT}mbit; replicas are processes"
        )),
        Row::less(&format!("{measure}, a socket each"), "ms", "redis", &own).arranged(format!(
            "each agent has its own socket and checks each signature, at {OWN_SOCKETS_MBIT}mbit"
        )),
        Row::less("time until one cold agent holds every key", "cycles", "the target", &cycles)
            .target(1.0)
            .arranged(format!("one agent with its own socket, at {SHARED_SOCKET_MBIT}mbit")),
    ])
}

async fn load(
    ours: &Ours,
    readers: usize,
    sockets: usize,
    pairs: &[(String, String)],
) -> Result<f64> {
    let started = Instant::now();
    let agents = ours.listeners(readers, sockets)?;
    for agent in &agents {
        agent.ready().await?;
    }
    let time = millis(started.elapsed());
    Ours::check(&agents, pairs).await?;
    Ok(time)
}

async fn replicate(rig: &Rig, primary: &Redis, readers: usize, keys: usize) -> Result<f64> {
    let mut replicas = Vec::new();
    for _ in 0..readers {
        replicas.push(Redis::start(rig, "--repl-diskless-load on-empty-db").await?);
    }
    let started = Instant::now();
    for replica in &mut replicas {
        replica.client.call(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]).await?;
    }
    for replica in &mut replicas {
        until("a replica is loaded", async || {
            Ok(replica.info("replication", "master_link_status").await? == "up")
        })
        .await?;
    }
    let time = millis(started.elapsed());
    for replica in &mut replicas {
        ensure!(
            replica.client.call(&["DBSIZE"]).await? == keys.to_string(),
            "a replica lacks keys"
        );
    }
    Ok(time)
}
