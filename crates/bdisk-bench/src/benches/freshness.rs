//! From submitting a write until every reader shows it.

use std::time::{Duration, Instant};

use anyhow::Result;
use bdisk_agent::{Agent, Event};
use tokio::task::JoinSet;

use crate::rig::Rig;
use crate::row::{millis, quantile};
use crate::servers::{Ours, PubSub};
use crate::{Row, data};

const PERIOD: Duration = Duration::from_millis(10);
/// A watch wakes a reader when the seal passes, so the seal must not trail. The readers need no pages.
const SCHEDULE: &str = "rate = \"10mbit\"\nseal_lag = \"0ms\"";

/// For each reader, when it saw each update.
type Sightings = JoinSet<Result<Vec<Instant>>>;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let updates = rig.duration(2).div_duration_f64(PERIOD).ceil() as usize;
    let ours = Ours::start(rig, SCHEDULE, data::pairs(0)).await?;
    let mut redis = PubSub::redis(rig, true).await?;
    let writer = ours.agent()?.connect().await?;
    let mut rows = Vec::new();
    for readers in rig.scale(&[100, 10, 1][..], &[3]) {
        let mut rounds = Vec::new();
        for _ in 0..rig.rounds() {
            let broadcast = broadcast(&ours, &writer, *readers, updates).await?;
            let peer = publish(&mut redis, *readers, updates);
            rounds.push((broadcast, ours.process.paused(peer).await?));
        }
        let row = Row::less(
            &format!("99th percentile until all of {readers} show a write"),
            "ms",
            "redis",
            &rounds,
        );
        let row = row.arranged(
            "each reader has its own socket and checks each signature; both servers sync to disk",
        );
        rows.push(if rows.is_empty() { row.target(1.0 / 3.0) } else { row });
    }
    Ok(rows)
}

async fn broadcast(ours: &Ours, writer: &Agent, readers: usize, updates: usize) -> Result<f64> {
    let key = data::key(0);
    writer.delete(&key).await?;
    let mut sightings = Sightings::new();
    let mut agents = Vec::new();
    for _ in 0..readers {
        agents.push(ours.agent()?.listen_only().mirror("").connect().await?);
    }
    for reader in agents {
        let key = key.clone();
        let mut watch = reader.watch("")?;
        while !matches!(watch.next().await, Event::Changes(_)) {}
        sightings.spawn(async move {
            let mut seen = Vec::with_capacity(updates);
            while seen.len() < updates {
                watch.next().await;
                let Some(entry) = reader.get(&key).await? else { continue };
                let number: usize = str::from_utf8(&entry.value()[..12])?.parse()?;
                seen.resize(number + 1, Instant::now());
            }
            Ok(seen)
        });
    }
    // The readers leave the page group a moment after they have loaded.
    tokio::time::sleep(Duration::from_millis(500)).await;
    let mut commits = JoinSet::new();
    let submit = async |number| {
        let mut txn = writer.begin();
        txn.put(&key, data::value(number));
        commits.spawn(txn.commit());
        Ok(())
    };
    let slowest = measure(updates, sightings, submit).await?;
    commits.join_all().await.into_iter().try_for_each(|committed| committed.map(drop))?;
    Ok(slowest)
}

async fn publish(redis: &mut PubSub, readers: usize, updates: usize) -> Result<f64> {
    let mut sightings = Sightings::new();
    for _ in 0..readers {
        let mut subscriber = redis.subscribe().await?;
        sightings.spawn(async move {
            let mut seen = Vec::with_capacity(updates);
            for number in 0..updates {
                subscriber.receive(number..number + 1).await?;
                seen.push(Instant::now());
            }
            Ok(seen)
        });
    }
    measure(updates, sightings, async |number| redis.publish(number..number + 1).await).await
}

async fn measure(
    updates: usize,
    sightings: Sightings,
    mut submit: impl AsyncFnMut(usize) -> Result<()>,
) -> Result<f64> {
    let mut submitted = Vec::new();
    let mut ticks = tokio::time::interval(PERIOD);
    // Two updates in flight at once could swap places.
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    for number in 0..updates {
        ticks.tick().await;
        submitted.push(Instant::now());
        submit(number).await?;
    }
    let seen = sightings.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    let slowest = |number: usize| {
        seen.iter().map(|seen| millis(seen[number] - submitted[number])).fold(0.0, f64::max)
    };
    Ok(quantile((0..updates).map(slowest), 0.99))
}
