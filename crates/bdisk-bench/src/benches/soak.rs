//! Whether anything grows under endless updates and deletes of the same keys.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bdisk_agent::{Entry, Transaction};
use tokio::task::JoinSet;

use crate::rig::Rig;
use crate::servers::Ours;
use crate::{Row, data};

const TICK: Duration = Duration::from_millis(10);
const COMMITS_PER_TICK: usize = 10;
const WRITES_PER_COMMIT: usize = 5;
const TICKS_PER_SAMPLE: usize = 10;
const MEASURES: [&str; 3] = ["server memory", "mirror memory", "data directory"];

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, duration) = (rig.keys(100_000), rig.duration(45));
    let ours = Ours::start(rig, "", data::pairs(keys)).await?;
    let (agent, writer) = (ours.agent_process(&[]).await?, ours.agent()?.connect().await?);
    let mirror = ours.mirror("").await?;
    let base = ours.status().await?.report;

    // The bounded tables fill up in the first third. After it, the peaks of the other two should be level.
    let mut peaks = [[0.0_f64; MEASURES.len()]; 3];
    let (started, mut ticks, mut commits) = (Instant::now(), tokio::time::interval(TICK), 0);
    for (third, peak) in (1..).zip(&mut peaks) {
        loop {
            for _ in 0..rig.scale(TICKS_PER_SAMPLE, 1) {
                ticks.tick().await;
                let mut batch = JoinSet::new();
                for _ in 0..COMMITS_PER_TICK {
                    batch.spawn(churn(writer.begin(), keys).commit());
                }
                batch.join_all().await.into_iter().try_for_each(|committed| committed.map(drop))?;
                commits += COMMITS_PER_TICK as u64;
            }
            let sample =
                [ours.process.resident_mib()?, agent.resident_mib()?, disk_mib(&ours.data_dir())];
            *peak = std::array::from_fn(|index| peak[index].max(sample[index]));
            if started.elapsed() >= duration * third / 3 {
                break;
            }
        }
    }
    ensure!(
        ours.status().await?.report == base + commits,
        "the server has another number of commits"
    );
    mirror.sync().await?;
    let (followed, loaded) = (mirror.scan("").await?, ours.mirror("").await?.scan("").await?);
    let is_same = |(a, b): (&Entry, &Entry)| (a.key(), a.value()) == (b.key(), b.value());
    ensure!(
        followed.len() == loaded.len() && followed.iter().zip(&loaded).all(is_same),
        "a mirror that followed the reports differs from a new one"
    );
    let rows = MEASURES.iter().enumerate().map(|(index, measure)| {
        Row::less(
            &format!("peak {measure}, last third"),
            "MiB",
            "the middle third",
            &[(peaks[2][index], peaks[1][index])],
        )
        .arranged(format!("one server and one agent process; {commits} commits over {keys} keys"))
    });
    Ok(rows.collect())
}

fn churn(mut txn: Transaction, keys: usize) -> Transaction {
    for _ in 0..WRITES_PER_COMMIT {
        let key = data::key(fastrand::usize(..keys));
        match fastrand::u8(..4) {
            0 => txn.delete(key),
            _ => txn.put(key, data::value(fastrand::usize(..1 << 32))),
        }
    }
    txn
}

/// Files that go while they are counted count as empty.
fn disk_mib(path: &Path) -> f64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_mib(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0.0, |file| file.len() as f64 / f64::from(1 << 20)),
    }
}
