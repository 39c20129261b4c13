//! The gateway under Redis's own benchmark.

use anyhow::{Result, ensure};

use crate::rig::{Rig, free_port};
use crate::servers::{Client, Ours, Redis, RedisBenchmark};
use crate::{Row, data};

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (keys, port) = (rig.keys(100_000), free_port()?);
    let ours = Ours::start(rig, "", data::pairs(keys)).await?;
    let _agent =
        ours.agent_process(&["--redis", &format!("127.0.0.1:{port}"), "--max-age", "1m"]).await?;
    let mut redis = Redis::start(rig, "").await?;
    redis.load(data::pairs(keys)).await?;
    for client in [&mut Client::connect(port).await?, &mut redis.client] {
        for number in (0..keys).step_by(97) {
            ensure!(
                client.call(&["GET", &data::key(number)]).await? == data::value(number),
                "a value is wrong"
            );
        }
    }

    let mut rows = Vec::new();
    let duration = rig.duration(2);
    for (measure, args) in [("GET", "-t get"), ("GET with -P 32", "-t get -P 32")] {
        let mut rounds = Vec::new();
        for _ in 0..rig.rounds() {
            let gateway = RedisBenchmark::new(port, keys, args).rate(duration).await?;
            let peer = RedisBenchmark::new(redis.port, keys, args).rate(duration);
            rounds.push((gateway, ours.process.paused(peer).await?));
        }
        let row = Row::more(measure, "/s", "redis", &rounds).target(1.0);
        rows.push(row.arranged(
            "redis-benchmark with 50 connections, against one agent process with a mirror; the server runs beside it",
        ));
    }
    ensure!(redis.info("stats", "keyspace_misses").await? == "0", "Redis lacked keys");
    Ok(rows)
}
