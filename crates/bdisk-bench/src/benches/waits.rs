//! How long a listener waits for a key, under a schedule planned from the keys' popularity.

use std::time::Instant;

use anyhow::{Result, ensure};
use bdisk_schedule::Schedule;
use bdisk_schedule::plan::{Weight, plan};
use tokio::task::JoinSet;

use crate::rig::{Rig, until};
use crate::row::millis;
use crate::servers::Ours;
use crate::{Row, data};

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let weights = rig.options.weights.clone().unwrap_or_else(|| zipf(rig.keys(10_000)));
    let text = plan(&weights)?;
    let schedule = Schedule::parse(&text)?;
    let value = |weight: &Weight| {
        "v".repeat(weight.value_bytes.map_or(data::VALUE_BYTES, |bytes| bytes as usize))
    };
    let pairs = weights.iter().map(|weight| (&weight.key, value(weight)));
    // Slow enough that a wait is long beside the 2 ms in which datagrams leave together.
    let rate =
        format!("rate = \"{}\"\nmin_cycle = 0\ncatch_up = 0\n", rig.scale("40mbit", "20mbit"));
    let settings =
        text.lines().filter(|line| !line.starts_with("rate")).collect::<Vec<_>>().join("\n");
    let ours = Ours::start(rig, &(rate + &settings), pairs).await?;
    until("two cycles have ended", async || Ok(ours.status().await?.program.cycles >= 2)).await?;

    // A key that comes round evenly is half a turn of its disk away on average.
    let cycle_ms = ours.status().await?.program.cycle_us as f64 / 1e3;
    let wait = |weight: &Weight| {
        cycle_ms / f64::from(2 * schedule.disks()[schedule.disk_of(&weight.key)].speed)
    };
    let total: f64 = weights.iter().map(|weight| weight.weight).sum();
    let predicted = weights.iter().map(|weight| weight.weight * wait(weight)).sum::<f64>() / total;

    let mut rounds = Vec::new();
    for _ in 0..rig.rounds() {
        rounds.push((mean_wait(rig, &ours, &weights, total).await?, predicted));
    }
    let row = Row::less("mean wait for a key", "ms", "the prediction", &rounds).target(1.0 / 1.1);
    Ok(vec![row.arranged("one listen-only agent that caches nothing, reading at random moments")])
}

fn zipf(keys: usize) -> Vec<Weight> {
    let weight =
        |n| Weight { key: data::key(n).into(), weight: 1.0 / (n + 1) as f64, value_bytes: None };
    (0..keys).map(weight).collect()
}

async fn mean_wait(rig: &Rig, ours: &Ours, weights: &[Weight], total: f64) -> Result<f64> {
    let agent = ours.agent()?.listen_only().cache(0).connect().await?;
    agent.ready().await?;
    let (samples, duration) = (rig.scale(2000, 20), rig.duration(10));
    let mut reads = JoinSet::new();
    // Evenly through the distribution, which leaves only the moment of each read to chance.
    let (mut keys, mut passed) = (weights.iter().peekable(), 0.0);
    for sample in 0..samples {
        let point = total * (f64::from(sample) + 0.5) / f64::from(samples);
        while let Some(weight) = keys.next_if(|weight| passed + weight.weight < point) {
            passed += weight.weight;
        }
        let (agent, Some(key)) = (agent.clone(), keys.peek().map(|weight| weight.key.clone()))
        else {
            break;
        };
        reads.spawn(async move {
            tokio::time::sleep(duration.mul_f64(fastrand::f64())).await;
            let started = Instant::now();
            ensure!(agent.get(key).await?.is_some(), "a key is absent");
            Ok(millis(started.elapsed()))
        });
    }
    let count = reads.len() as f64;
    Ok(reads.join_all().await.into_iter().sum::<Result<f64>>()? / count)
}
