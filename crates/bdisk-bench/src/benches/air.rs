//! How fast pages get from the server's memory into an agent's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use bdisk_net::{Group, Groups, Interface, Receiver, Sender};

use crate::rig::{Rig, free_port, until};
use crate::servers::Ours;
use crate::{Row, data};

const DATAGRAM_BYTES: usize = 1400;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let keys = rig.keys(1_000_000);
    let mut ours = Ours::start(rig, "rate = \"1mbit\"", data::pairs(keys)).await?;
    let mut rounds = Vec::new();
    for _ in 0..rig.rounds() {
        let bare = bare_loop(rig.duration(1)).await?;
        ours.restart(rig.scale("rate = \"1000gbit\"", "")).await?;
        rounds.push((load(&ours, keys).await?, bare));
        ours.restart("rate = \"1mbit\"").await?;
    }
    let row =
        Row::more("keys and values applied by a cold agent", "Gbit/s", "a bare loop", &rounds);
    Ok(vec![row.target(1.5).arranged(
        "one socket; ours counts only keys and values that were new, until half are held; the loop counts whole datagrams",
    )])
}

/// An agent that the server outruns loses datagrams, and then spends whole cycles on the last few. That is a matter
/// of the rate, so only the first half is timed.
async fn load(ours: &Ours, keys: usize) -> Result<f64> {
    let started = Instant::now();
    let agent = ours.listeners(1)?.remove(0);
    until("half of the keys have arrived", async || Ok(agent.stats().keys as usize >= keys / 2))
        .await?;
    let rate = gigabits(
        agent.stats().keys as usize * (data::KEY_BYTES + data::VALUE_BYTES),
        started.elapsed(),
    );
    Ours::check(&agent, keys).await?;
    Ok(rate)
}

async fn bare_loop(duration: Duration) -> Result<f64> {
    let (interface, groups) =
        (Interface::loopback()?, format!("239.255.75.1:{}", free_port()?).parse::<Groups>()?);
    let mut receiver = Receiver::open(&interface, groups)?;
    let mut sender = Sender::open(&interface, groups, 0, DATAGRAM_BYTES)?;
    let (done, started) = (Arc::new(AtomicBool::new(false)), Instant::now());
    let is_done = done.clone();
    let sending = tokio::task::spawn_blocking(move || {
        while !is_done.load(Relaxed) && started.elapsed() < 2 * duration {
            sender.send(Group::Reports, &[0; DATAGRAM_BYTES], DATAGRAM_BYTES)?;
        }
        std::io::Result::Ok(())
    });
    let mut bytes = 0;
    let receive = async {
        loop {
            bytes += receiver.recv().await.map(<[u8]>::len).sum::<usize>();
        }
    };
    _ = tokio::time::timeout(duration, receive).await;
    let rate = gigabits(bytes, started.elapsed());
    done.store(true, Relaxed);
    sending.await??;
    Ok(rate)
}

fn gigabits(bytes: usize, time: Duration) -> f64 {
    bytes as f64 * 8e-9 / time.as_secs_f64()
}
