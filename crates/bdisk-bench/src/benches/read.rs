//! Read-only transactions in the reader's own process.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bdisk_agent::Agent;

use crate::rig::Rig;
use crate::servers::{Ours, Redis, RedisBenchmark};
use crate::{Row, data};

const KEYS_PER_READ: usize = 4;
const READS_BETWEEN_CLOCKS: usize = 1000;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, duration) = (rig.keys(100_000), rig.duration(2));
    let ours = Ours::start(rig, "", data::pairs(keys)).await?;
    let agent = ours.mirror("").await?;
    Ours::check(std::slice::from_ref(&agent), &Vec::from_iter(data::pairs(keys))).await?;
    let mut redis = Redis::start(rig, "").await?;
    redis.load(data::pairs(keys)).await?;

    let mget = format!("-c 1 MGET{}", " key:__rand_int__".repeat(KEYS_PER_READ));
    let mut rounds = Vec::new();
    for _ in 0..rig.rounds() {
        let local = read(&agent, keys, duration).await?;
        let peer = RedisBenchmark::new(redis.port, keys, &mget).rate(duration);
        rounds.push((local, ours.process.paused(peer).await?));
    }
    // A round trip is mostly wake-ups, and those can be cheaper within one core.
    let (core, mut pinned) = (redis.process.pin().await?, Vec::new());
    for &(local, _) in &rounds {
        let peer =
            RedisBenchmark { core: Some(&core), ..RedisBenchmark::new(redis.port, keys, &mget) };
        pinned.push((local, ours.process.paused(peer.rate(duration)).await?));
    }
    ensure!(redis.info("stats", "keyspace_misses").await? == "0", "Redis lacked keys");

    let measure = "read-only transactions of 4 keys";
    let arrangement = "one thread on a mirror in its process; redis-benchmark on one connection";
    Ok(vec![
        Row::more(measure, "/s", "redis", &rounds).target(30.0).arranged(arrangement),
        Row::more(&format!("{measure}, against a pinned Redis"), "/s", "redis", &pinned)
            .arranged(format!("{arrangement}, on the same core as Redis")),
    ])
}

async fn read(agent: &Agent, keys: usize, duration: Duration) -> Result<f64> {
    let (started, mut random, mut reads) = (Instant::now(), fastrand::Rng::new(), 0);
    while started.elapsed() < duration {
        for _ in 0..READS_BETWEEN_CLOCKS {
            let body = agent.read(async |txn| {
                let mut bytes = 0;
                for _ in 0..KEYS_PER_READ {
                    bytes += txn
                        .get(data::key_bytes(random.usize(..keys)))
                        .await?
                        .map_or(0, |e| e.value().len());
                }
                Ok(bytes)
            });
            ensure!(body.await? == KEYS_PER_READ * data::VALUE_BYTES, "the mirror lacked keys");
        }
        reads += READS_BETWEEN_CLOCKS;
    }
    Ok(reads as f64 / started.elapsed().as_secs_f64())
}
