//! Durable read-modify-write commits.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bdisk_agent::{Agent, Entry, Error};
use tokio::task::JoinSet;

use crate::rig::Rig;
use crate::servers::{Ours, Redis, RedisBenchmark};
use crate::{Row, data};

const WRITERS: usize = 50;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, duration) = (rig.keys(1_000_000), rig.duration(2));
    let zeros = || (0..keys).map(|number| (data::key(number), String::from("0")));
    let ours = Ours::start(rig, "", zeros()).await?;
    let mirror = ours.mirror("").await?;
    let mut redis = Redis::start(rig, Redis::DURABLE).await?;
    redis.load(zeros()).await?;

    let (mut rounds, mut pipelined, mut total) = (Vec::new(), Vec::new(), 0);
    for _ in 0..rig.rounds() {
        let (commits, rate) = increment(&mirror, keys, duration).await?;
        total += commits;
        for (rounds, option) in [(&mut rounds, "-c"), (&mut pipelined, "-c 1 -P")] {
            let incr = format!("{option} {WRITERS} INCR key:__rand_int__");
            let peer = RedisBenchmark::new(redis.port, keys, &incr).rate(duration);
            rounds.push((rate, ours.process.paused(peer).await?));
        }
    }
    let status = ours.status().await?;
    tracing::info!("a sync served {:.1} commits", status.accepted as f64 / status.batches as f64);
    let sum =
        mirror.scan("").await?.into_iter().map(|entry| count(Some(entry))).sum::<Result<u64>>()?;
    ensure!(sum == total, "{total} increments add up to {sum}");
    let calls = redis.info("commandstats", "cmdstat_incr").await?;
    ensure!(calls.ends_with("rejected_calls=0,failed_calls=0"), "Redis counts {calls}");
    ensure!(redis.client.call(&["DBSIZE"]).await? == keys.to_string(), "Redis has other keys");

    let ours = "50 tasks share one mirror and its uplink; Redis has appendfsync always";
    Ok(vec![
        Row::more("durable increments", "/s", "redis", &rounds)
            .target(1.0)
            .arranged(format!("{ours} and 50 connections")),
        Row::more("durable increments, against a pipeline", "/s", "redis", &pipelined)
            .arranged(format!("{ours} and one connection with 50 in flight")),
    ])
}

async fn increment(agent: &Agent, keys: usize, duration: Duration) -> Result<(u64, f64)> {
    let started = Instant::now();
    let mut writers = JoinSet::new();
    for _ in 0..WRITERS {
        let agent = agent.clone();
        writers.spawn(async move {
            let mut commits = 0;
            while started.elapsed() < duration {
                let key = data::key_bytes(fastrand::usize(..keys));
                let update = agent.update(async move |txn| {
                    let count = count(txn.get(key).await?).map_err(Error::aborted)?;
                    txn.put(key, (count + 1).to_string());
                    Ok(())
                });
                update.await?;
                commits += 1;
            }
            anyhow::Ok(commits)
        });
    }
    let commits = writers.join_all().await.into_iter().sum::<Result<u64>>()?;
    Ok((commits, commits as f64 / started.elapsed().as_secs_f64()))
}

fn count(entry: Option<Entry>) -> Result<u64> {
    Ok(entry.as_ref().and_then(Entry::text).context("a counter is gone")?.parse()?)
}
