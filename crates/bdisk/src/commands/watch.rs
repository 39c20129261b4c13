//! `bdisk watch`: the state under a prefix, then every transaction on it.

use std::time::Duration;

use anyhow::anyhow;
use bdisk_agent::{Change, Event, Watch};
use bdisk_text::units::format_duration;
use serde::Serialize;
use serde_json::json;
use tokio::task::block_in_place;

pub(crate) use super::scan::Args;
use crate::output::{Output, write_row};
use crate::pair::Pair;
use crate::runtime::stop_signal;

const SYNC_TIME: Duration = Duration::from_secs(2);

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let stop = stop_signal();
    let prefix = args.prefix();
    let agent = args.reading.builder()?.mirror(prefix).connect().await?;
    // So that the first state has every commit acknowledged so far. A watch does without an uplink or a server.
    _ = tokio::time::timeout(SYNC_TIME, agent.sync()).await;
    let watch = agent.watch(prefix)?;
    let patience = args.reading.reach.timeout.unwrap_or(Duration::MAX);
    // In a task of its own, so that a signal ends the command while its reader has stopped reading.
    let printer = tokio::spawn(follow(watch, patience, out));
    tokio::select! {
        () = stop => Ok(()),
        printed = printer => printed?,
    }
}

/// Only the first state has to come within `patience`.
async fn follow(mut watch: Watch, mut patience: Duration, out: Output) -> anyhow::Result<()> {
    let start = tokio::time::Instant::now();
    loop {
        let left = patience.saturating_sub(start.elapsed());
        let event = tokio::time::timeout(left, watch.next()).await.map_err(|_| {
            anyhow!(
                "timed out: the current state did not come within {}; check that the server runs, \
                 and allow more time than a cycle",
                format_duration(patience)
            )
        })?;
        if matches!(event, Event::Changes(_)) {
            patience = Duration::MAX;
        }
        block_in_place(|| print(&event, out))?;
    }
}

fn print(event: &Event, out: Output) -> anyhow::Result<()> {
    match event {
        Event::Changes(changes) => print_changes(changes, out),
        Event::Stale | Event::Fresh if out.json => {
            out.row(&json!({ "stale": *event == Event::Stale }))
        }
        Event::Stale => out.line("stale\n"),
        Event::Fresh => out.line("fresh\n"),
        _ => Ok(()),
    }
}

fn print_changes(changes: &[Change], out: Output) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Row<'a> {
        changes: Vec<Pair<'a>>,
    }

    let pairs = changes.iter().map(|change| Pair { key: change.key(), value: change.value() });
    out.write(|to| {
        if out.json {
            return write_row(to, &Row { changes: pairs.collect() });
        }
        for Pair { key, value } in pairs {
            match value {
                Some(value) => out.fields(to, &[b"put", key, value])?,
                None => out.fields(to, &[b"del", key])?,
            }
        }
        writeln!(to)
    })
}
