//! Readers that start with nothing.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::rig::{Rig, until};
use crate::row::millis;
use crate::servers::{Ours, Redis};
use crate::{Row, data};

const RATE: &str = "600mbit";

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, readers) = (rig.keys(200_000), rig.scale(20, 2));
    let schedule = format!("rate = \"{}\"", rig.scale(RATE, "10mbit"));
    let mut ours = Ours::start(rig, &schedule, data::pairs(keys)).await?;
    let (mut times, mut cycles) = (Vec::new(), Vec::new());
    for _ in 0..rig.rounds() {
        times.push(load(&ours, readers, keys).await?);
        let alone = load(&ours, 1, keys).await?;
        until("a cycle has ended", async || Ok(ours.status().await?.program.cycles > 0)).await?;
        cycles.push((1e3 * alone / ours.status().await?.program.cycle_us as f64, 1.1));
    }
    ours.process.kill().await?;

    let mut primary = Redis::start(
        rig,
        "--repl-diskless-sync yes --repl-diskless-sync-delay 0 --rdbcompression no",
    )
    .await?;
    primary.load(data::pairs(keys)).await?;
    let mut rounds = Vec::new();
    for time in times {
        rounds.push((time, replicate(rig, &primary, readers, keys).await?));
    }
    Ok(vec![
        Row::less(
            &format!("time until {readers} cold readers hold every key"),
            "ms",
            "redis",
            &rounds,
        )
        .target(2.0)
        .arranged(format!(
            "agents with a replica each share one socket, at {RATE}; replicas are processes"
        )),
        Row::less("time until one cold agent holds every key", "cycles", "the target", &cycles)
            .target(1.0)
            .arranged("one agent with its own socket"),
    ])
}

async fn load(ours: &Ours, readers: usize, keys: usize) -> Result<f64> {
    let started = Instant::now();
    let agents = ours.listeners(readers)?;
    until("the agents are loaded", async || Ok(agents.iter().all(|agent| agent.stats().complete)))
        .await?;
    let time = millis(started.elapsed());
    for agent in &agents {
        Ours::check(agent, keys).await?;
    }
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
        until(
            "a replica is loaded",
            async || Ok(replica.info("master_link_status").await? == "up"),
        )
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
