//! `bdisk agent`: a replica that stays fresh, until a signal stops it.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bdisk_agent::{Agent, Builder, Stats};
use serde::Serialize;

use crate::connect::{Reading, Replica};
use crate::http;
use crate::output::Output;
use crate::redis::Redis;
use crate::runtime::stop_signal;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    replica: Replica,
    /// Keep the mirrors in this file, and catch up from there after a restart
    #[arg(long, value_name = "FILE")]
    replica_file: Option<PathBuf>,
    /// Where to serve the dashboard, metrics and health check
    #[arg(long, value_name = "ADDR:PORT", default_value = "off")]
    http: http::Setting,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    redis: Redis,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let stop = stop_signal();
    let builder = args.replica.apply(args.reading.builder()?);
    let agent = args.replica_file.iter().fold(builder, Builder::replica_file).connect().await?;
    let port = http::Port::open(args.http).await?;
    let http = port.map(|port| port.serve(http::Subject::Agent(agent.clone())));
    if let Some(http) = http {
        tracing::info!("the dashboard is at http://{http}/");
    }
    let _gateway = args.redis.start(&agent).await?;
    tokio::select! {
        () = stop => Ok(()),
        Err(error) = follow(&agent, http, out) => Err(error),
    }
}

/// How the replica stands.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum State {
    /// The server has not been heard yet.
    Listening,
    /// Reports arrive, and a mirror lacks pages.
    Loading,
    Fresh,
    Stale,
}

impl State {
    fn of(stats: &Stats) -> Self {
        match stats {
            Stats { stale: true, .. } => Self::Stale,
            Stats { age_ms: None, .. } => Self::Listening,
            Stats { complete: false, .. } => Self::Loading,
            _ => Self::Fresh,
        }
    }
}

/// Logs every change of state, and with `--json` prints it with the counters.
async fn follow(
    agent: &Agent,
    http: Option<SocketAddr>,
    out: Output,
) -> anyhow::Result<Infallible> {
    #[derive(Serialize)]
    struct Row {
        state: State,
        http: Option<SocketAddr>,
        #[serde(flatten)]
        stats: Stats,
    }

    let mut told = None;
    loop {
        let stats = agent.stats();
        let state = State::of(&stats);
        if told.replace(state) != Some(state) {
            match state {
                State::Listening => tracing::info!("listening for the server"),
                State::Loading => tracing::info!("hearing the server; loading the mirrors"),
                State::Fresh => {
                    tracing::info!(keys = stats.keys, age_ms = stats.age_ms, "fresh and complete")
                }
                State::Stale => tracing::warn!(
                    "stale: the copy is past max-age, and reads fail until the server is heard again"
                ),
            }
            if out.json {
                out.row(&Row { state, http, stats })?;
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
