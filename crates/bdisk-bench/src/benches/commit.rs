//! Durable read-modify-write commits.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bdisk_agent::{Agent, Entry, Error};
use tokio::task::JoinSet;

use crate::rig::Rig;
use crate::servers::{Ours, Redis, redis_benchmark};
use crate::{Row, data};

const WRITERS: usize = 50;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, requests) = (rig.keys(1_000_000), rig.scale(60_000, 500));
    let zeros = || (0..keys).map(|number| (data::key(number), String::from("0")));
    let ours = Ours::start(rig, "", zeros()).await?;
    let mirror = ours.mirror("").await?;
    let mut redis = Redis::start(rig, Redis::DURABLE).await?;
    redis.load(zeros()).await?;

    let (mut rounds, mut total) = (Vec::new(), 0);
    for _ in 0..rig.rounds() {
        let (commits, rate) = increment(&mirror, keys, rig.duration(2)).await?;
        total += commits;
        let incr = format!("-c {WRITERS} INCR key:__rand_int__");
        rounds.push((rate, redis_benchmark(redis.port, requests, keys, &incr).await?));
    }
    let sum =
        mirror.scan("").await?.into_iter().map(|entry| count(Some(entry))).sum::<Result<u64>>()?;
    ensure!(sum == total, "{total} increments add up to {sum}");
    let calls = redis.info("cmdstat_incr").await?;
    let expected = format!("calls={},", requests * rig.rounds());
    ensure!(
        calls.starts_with(&expected) && calls.ends_with("failed_calls=0"),
        "Redis counts {calls}"
    );

    let row = Row::more("durable increments", "/s", "redis", &rounds).target(1.0);
    Ok(vec![row.arranged(
        "50 tasks share one mirror and its uplink; Redis has 50 connections and appendfsync always",
    )])
}

async fn increment(agent: &Agent, keys: usize, duration: Duration) -> Result<(u64, f64)> {
    let started = Instant::now();
    let mut writers = JoinSet::new();
    for _ in 0..WRITERS {
        let agent = agent.clone();
        writers.spawn(async move {
            let mut commits = 0;
            while started.elapsed() < duration {
                let key = data::key(fastrand::usize(..keys));
                let update = agent.update(async move |txn| {
                    let count = count(txn.get(&key).await?).map_err(Error::aborted)?;
                    txn.put(&key, (count + 1).to_string());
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
