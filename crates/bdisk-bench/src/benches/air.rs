//! How fast pages get from the server's memory into an agent's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use bdisk_agent_driver::PageTap;
use bdisk_net::{Group, Groups, Interface, Receiver, Sender};

use crate::rig::{Rig, free_port, until};
use crate::servers::Ours;
use crate::{Row, data};

const DATAGRAM_BYTES: usize = 1400;
const SAMPLE_PAGES: usize = 1000;

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let pairs: Vec<_> = data::pairs(rig.keys(1_000_000)).collect();
    let schedule = rig.scale("rate = \"1000gbit\"\nmin_cycle = 0", "");
    let ours = Ours::start(rig, schedule, pairs.iter().cloned()).await?;
    let page_bytes = page_bytes_per_key(&ours).await?;
    let mut rounds = Vec::new();
    for round in 1..=rig.rounds() {
        let bare = ours.process.paused(bare_loop(rig.duration(1))).await?;
        let started = Instant::now();
        let agents = ours.listeners(1, 1)?;
        // An agent that the server outruns loses datagrams, and then spends whole cycles on the last few. That is a
        // matter of the rate, so only the first half is timed, and only the last agent is waited for.
        let held = || agents[0].stats().keys as usize;
        until("half of the keys have arrived", async || Ok(2 * held() >= pairs.len())).await?;
        let (keys, time) = (held(), started.elapsed());
        if round == rig.rounds() {
            Ours::check(&agents, &pairs).await?;
        }
        rounds.push((gigabits(keys as f64 * page_bytes, time), bare));
    }
    let row = Row::more("pages applied by a cold agent", "Gbit/s", "a bare loop", &rounds);
    Ok(vec![row.target(1.5).arranged(
        "one socket; ours counts pages that were new, without headers, signatures or repair, until half are held; the loop counts whole datagrams",
    )])
}

/// The length of pages as messages, over the keys in them.
async fn page_bytes_per_key(ours: &Ours) -> Result<f64> {
    let (mut tap, mut pages) = (PageTap::open(&ours.ticket()?)?, Vec::new());
    while pages.len() < SAMPLE_PAGES {
        pages.extend(
            tap.hear().await.map_err(|reason| anyhow!("a datagram was dropped: {reason:?}"))?,
        );
    }
    let bytes: usize = pages.iter().map(|page| page.encode().len()).sum();
    Ok(bytes as f64 / pages.iter().map(|page| page.rows.len()).sum::<usize>() as f64)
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
    let rate = gigabits(bytes as f64, started.elapsed());
    done.store(true, Relaxed);
    sending.await??;
    Ok(rate)
}

fn gigabits(bytes: f64, time: Duration) -> f64 {
    bytes * 8e-9 / time.as_secs_f64()
}
