//! What the server sends for each update, to many readers.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bdisk_agent::Agent;
use bdisk_agent_driver::AgentExt;
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::rig::{Rig, until};
use crate::row::{millis, quantile};
use crate::servers::{Ours, PubSub, SHARED_SOCKETS};
use crate::{Row, data};

const KEYS: usize = 1000;
const TICK: Duration = Duration::from_millis(5);
const LAG_MS: f64 = 100.0;
const RATES_MBIT: [u32; 8] = [4, 5, 6, 8, 12, 20, 40, 100];
/// The most that an acknowledgement takes, as a TLS record of its own.
const ANSWER_BYTES: f64 = 48.0;

/// Updates at a steady pace.
#[derive(Clone, Copy)]
struct Load {
    per_tick: usize,
    ticks: usize,
}

impl Load {
    fn updates(self) -> usize {
        self.per_tick * self.ticks
    }

    fn due(self, start: Instant, update: usize) -> Instant {
        start + TICK * (update / self.per_tick) as u32
    }

    async fn pace(
        self,
        start: Instant,
        mut send: impl AsyncFnMut(Range<usize>) -> Result<()>,
    ) -> Result<()> {
        for first in (0..self.updates()).step_by(self.per_tick) {
            sleep_until(self.due(start, first).into()).await;
            send(first..first + self.per_tick).await?;
        }
        Ok(())
    }
}

/// What one update cost a server.
#[derive(Clone, Copy)]
struct Cost {
    bytes: f64,
    cpu_us: f64,
}

impl Cost {
    fn each(load: Load, bytes: f64, cpu: Duration) -> Self {
        Self {
            bytes: bytes / load.updates() as f64,
            cpu_us: 1e3 * millis(cpu) / load.updates() as f64,
        }
    }
}

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let readers = rig.scale(1000, 10);
    let load = Load {
        per_tick: rig.scale(10, 1),
        ticks: rig.duration(2).div_duration_f64(TICK).ceil() as usize,
    };
    let lag_ms = rig.scale(LAG_MS, f64::INFINITY);
    let mut ours = Ours::start(rig, "", data::pairs(KEYS)).await?;
    let (listeners, writer) =
        (ours.listeners(readers, SHARED_SOCKETS)?, ours.agent()?.connect().await?);

    let mut best = None;
    for rate in RATES_MBIT {
        // Readers may be 100 ms behind, so updates can share a report, and its signature. Writes that read nothing
        // are never dated back, so the seal need not trail.
        ours.restart(&format!("rate = \"{rate}mbit\"\nreports = \"25ms\"\nseal_lag = \"0ms\""))
            .await?;
        // As everywhere, the median round decides.
        let (mut rounds, mut late) = (Vec::new(), 0);
        while rounds.len() < rig.rounds() && 2 * late < rig.rounds() {
            let (cost, lag) = broadcast(&ours, &writer, &listeners, load).await?;
            tracing::info!("at {rate}mbit, 99% of the time readers are within {lag:.0} ms");
            late += usize::from(lag > lag_ms);
            rounds.push(cost);
        }
        if 2 * late < rig.rounds() {
            best = Some((rate, rounds));
            break;
        }
    }
    let (rate, costs) =
        best.context("at no rate did the readers keep up; the machine is too busy for them")?;
    drop((ours, listeners, writer));

    let (mut bytes, mut cpu) = (Vec::new(), Vec::new());
    for name in ["redis", "nats"] {
        let mut peer =
            if name == "nats" { PubSub::nats().await? } else { PubSub::redis(rig, false).await? };
        let mut rounds = Vec::new();
        for &ours in &costs {
            rounds.push((ours, publish(&mut peer, readers, load).await?));
        }
        let of = |measure: fn(Cost) -> f64| {
            rounds.iter().map(|&(a, b)| (measure(a), measure(b))).collect::<Vec<_>>()
        };
        bytes.push(
            Row::less("bytes sent for each update", "B", name, &of(|cost| cost.bytes))
                .target(100.0),
        );
        cpu.push(Row::less("server CPU for each update", "µs", name, &of(|cost| cost.cpu_us)));
    }
    bytes.sort_by(|a, b| a.ratio.total_cmp(&b.ratio));
    let arrangement = format!(
        "{readers} agents with a replica each share {SHARED_SOCKETS} sockets, at {rate}mbit; the peer's readers have a connection each"
    );
    Ok(bytes.into_iter().chain(cpu).map(|row| row.arranged(&arrangement)).collect())
}

/// Returns the cost, and the 99th percentile of how long readers have lacked an update.
async fn broadcast(
    ours: &Ours,
    writer: &Agent,
    readers: &[Agent],
    load: Load,
) -> Result<(Cost, f64)> {
    writer.sync().await?;
    let base = ours.status().await?.report;
    let is_at = |report| {
        readers.iter().map(Agent::stats).all(|stats| stats.complete && stats.report == report)
    };
    until("the readers are in step", async || Ok(is_at(base))).await?;

    let aired =
        async || ours.status().await.map(|s| s.report_bytes + s.repeat_bytes + s.page_bytes);
    let (bytes, cpu, start) = (aired().await?, ours.process.cpu()?, Instant::now());
    let (mut commits, mut lags) = (JoinSet::new(), Vec::new());
    load.pace(start, async |updates| {
        for update in updates.clone() {
            let mut txn = writer.begin();
            txn.put(data::key(update % KEYS), data::value(base as usize + update));
            commits.spawn(txn.commit());
        }
        for _ in 0..10 {
            let applied = readers[fastrand::usize(..readers.len())].stats().report - base;
            lags.push(millis(load.due(start, applied as usize).elapsed()));
        }
        Ok(())
    })
    .await?;
    commits.join_all().await.into_iter().try_for_each(|committed| committed.map(drop))?;
    let bytes = (aired().await? - bytes) as f64 + ANSWER_BYTES * load.updates() as f64;
    let cost = Cost::each(load, bytes, ours.process.cpu()? - cpu);

    until("every update has arrived", async || Ok(is_at(base + load.updates() as u64))).await?;
    let mut pairs: Vec<_> = data::pairs(KEYS).collect();
    for update in 0..load.updates() {
        pairs[update % KEYS].1 = data::value(base as usize + update);
    }
    // A snapshot has the last updates only once they are sealed.
    readers.iter().for_each(Agent::catch_up);
    Ours::check(readers, &pairs).await?;
    Ok((cost, quantile(lags, 0.99)))
}

async fn publish(peer: &mut PubSub, readers: usize, load: Load) -> Result<Cost> {
    let mut subscribers = JoinSet::new();
    for _ in 0..readers {
        let mut subscriber = peer.subscribe().await?;
        subscribers.spawn(async move { subscriber.receive(0..load.updates()).await });
    }
    let cpu = peer.process.cpu()?;
    load.pace(Instant::now(), async |updates| peer.publish(updates).await).await?;
    let bytes = subscribers.join_all().await.into_iter().sum::<Result<usize>>()?;
    Ok(Cost::each(load, bytes as f64, peer.process.cpu()? - cpu))
}
