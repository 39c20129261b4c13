//! What a whole copy takes.

use anyhow::{Result, ensure};

use crate::rig::Rig;
use crate::servers::{Ours, Redis};
use crate::{Row, data};

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let keys = rig.keys(1_000_000);
    let ours = Ours::start(rig, rig.scale("rate = \"500mbit\"", ""), data::pairs(keys)).await?;
    let mut rounds = Vec::new();
    for _ in 0..rig.rounds() {
        let agent = ours.agent_process(&[]).await?.resident_mib()?;
        let mut redis = Redis::start(rig, "").await?;
        redis.load(data::pairs(keys)).await?;
        ensure!(redis.client.call(&["DBSIZE"]).await? == keys.to_string(), "Redis lacks keys");
        rounds.push((agent, redis.process.resident_mib()?));
    }
    let row =
        Row::less(&format!("resident size with {keys} keys"), "MiB", "redis", &rounds).target(1.0);
    Ok(vec![
        row.arranged("one agent process with a mirror, and one Redis process, each just loaded"),
    ])
}
