//! What a server and a mirror use when nobody reads or writes.

use anyhow::Result;

use crate::rig::Rig;
use crate::servers::{Ours, Redis};
use crate::{Row, data};

const RATES_MBIT: [u32; 2] = [100, 1];

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, duration) = (rig.keys(100_000), rig.duration(3));
    let mut ours = Ours::start(rig, "", data::pairs(keys)).await?;
    let agent = ours.agent_process(&[]).await?;
    let mut redis = Redis::start(rig, "").await?;
    redis.load(data::pairs(keys)).await?;

    let mut rows = Vec::new();
    for rate in RATES_MBIT {
        ours.restart(&format!("rate = \"{rate}mbit\"")).await?;
        // The mirror leaves the page group a moment after it has loaded.
        tokio::time::sleep(duration / 3).await;
        let (mut servers, mut mirrors) = (Vec::new(), Vec::new());
        for _ in 0..rig.rounds() {
            let (server, mirror, peer) = tokio::try_join!(
                ours.process.load_percent(duration),
                agent.load_percent(duration),
                redis.process.load_percent(duration),
            )?;
            servers.push((server, peer));
            mirrors.push((mirror, peer));
        }
        for (who, rounds) in [("mirror", mirrors), ("server", servers)] {
            let row =
                Row::less(&format!("CPU of an idle {who} at {rate}mbit"), "%", "redis", &rounds);
            rows.push(row.arranged(
                "one server and one agent process with its own socket; 100% is one core",
            ));
        }
    }
    Ok(rows)
}
