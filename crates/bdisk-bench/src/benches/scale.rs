//! What ten times the keys cost.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::rig::Rig;
use crate::row::{millis, quantile};
use crate::servers::Ours;
use crate::{Row, data};

const FACTOR: usize = 10;
const MEASURES: [(&str, &str); 6] = [
    ("server memory", "MiB"),
    ("mirror memory", "MiB"),
    ("import", "ms"),
    ("restart", "ms"),
    ("cycle at 1gbit", "ms"),
    ("median commit", "ms"),
];

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let keys = rig.keys(1_000_000);
    let (small, large) = (measure(rig, keys / FACTOR).await?, measure(rig, keys).await?);
    let rows = MEASURES.iter().enumerate().map(|(index, &(measure, unit))| {
        let (name, factor) = if index + 1 < MEASURES.len() {
            ("ten times that of a tenth", FACTOR)
        } else {
            ("that of a tenth", 1)
        };
        let row = Row::less(measure, unit, name, &[(large[index], small[index] * factor as f64)]);
        row.target(1.0).arranged(format!("one server, with {} keys and with {keys}", keys / FACTOR))
    });
    Ok(rows.collect())
}

async fn measure(rig: &Rig, keys: usize) -> Result<[f64; MEASURES.len()]> {
    let mut ours = Ours::empty(rig).await?;
    let started = Instant::now();
    ours.load(data::pairs(keys)).await?;
    let import = millis(started.elapsed());

    let started = Instant::now();
    ours.restart("rate = \"1gbit\"").await?;
    let restart = millis(started.elapsed());
    let status = ours.after_a_cycle().await?;
    ensure!(status.keys == keys as u64, "the server has {} of {keys} keys", status.keys);
    let memory = ours.process.resident_mib()?;

    let mirror = ours.agent_process(&[]).await?.resident_mib()?;

    let (writer, mut commits) = (ours.agent()?.connect().await?, Vec::new());
    for number in 0..rig.scale(1000, 10) {
        let started = Instant::now();
        writer.put(data::key(fastrand::usize(..keys.max(1))), data::value(number)).await?;
        commits.push(millis(started.elapsed()));
    }
    Ok([
        memory,
        mirror,
        import,
        restart,
        status.program.cycle_us as f64 / 1e3,
        quantile(commits, 0.5),
    ])
}
