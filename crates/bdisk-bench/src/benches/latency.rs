//! How long a commit takes to be acknowledged and readable, in a large database at the default rate.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bdisk_agent::{Agent, Event};

use crate::rig::Rig;
use crate::row::{millis, quantile};
use crate::servers::Ours;
use crate::{Row, data};

const TARGET_MS: f64 = 50.0;
/// The first thousand keys.
const PREFIX: &str = "key:000000000";

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let ours = Ours::start(rig, "", data::pairs(rig.keys(1_000_000))).await?;
    let (writer, reader) = (ours.agent()?.connect().await?, ours.mirror(PREFIX).await?);
    let (mut acknowledged, mut readable) = (Vec::new(), Vec::new());
    for _ in 0..rig.rounds() {
        let times = measure(&writer, &reader, rig.duration(5)).await?;
        acknowledged.push((quantile(times.iter().map(|time| time.0), 0.99), TARGET_MS));
        readable.push((quantile(times.iter().map(|time| time.1), 0.99), TARGET_MS));
    }
    let rows = [
        Row::less(
            "99th percentile until acknowledged and in another's snapshot",
            "ms",
            "the target",
            &readable,
        ),
        Row::less("99th percentile until acknowledged", "ms", "the target", &acknowledged),
    ];
    Ok(rows
        .map(|row| {
            row.target(1.0)
                .arranged("a writer and a mirror of the prefix, a socket each, at 100mbit")
        })
        .into())
}

/// For each commit, the milliseconds until it was acknowledged, and until it was also sealed at the reader.
async fn measure(writer: &Agent, reader: &Agent, duration: Duration) -> Result<Vec<(f64, f64)>> {
    let mut watch = reader.watch(PREFIX)?;
    watch.next().await;
    let (began, mut times) = (Instant::now(), Vec::new());
    while began.elapsed() < duration {
        let (key, value) =
            (data::key(fastrand::usize(..1000)), data::value(fastrand::usize(..1 << 32)));
        let started = Instant::now();
        writer.put(&key, &value).await?;
        let acknowledged = started.elapsed();
        let event = watch.next().await;
        times.push((millis(acknowledged), millis(started.elapsed())));
        let is_ours = matches!(&event, Event::Changes(c) if c.len() == 1 && c[0].value() == Some(value.as_bytes()));
        ensure!(is_ours, "the reader saw {event:?}");
    }
    Ok(times)
}
