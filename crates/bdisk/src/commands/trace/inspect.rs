//! `bdisk trace inspect`: a summary, or one of three lists.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bdisk_text::escape;
use bdisk_trace::inspect::{Decoder, Event, History, KeyVersion, Summarizer, Summary};
use bdisk_trace::{Datagram, Refused, ShardExtractor};
use bdisk_wire::air::Content;
use bdisk_wire::block::Dropped;
use bdisk_wire::{Blob, CommitId};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::input::{Input, Trace, warn};
use super::text;
use crate::output::{Output, write_row};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
    /// List how often pages carried each key
    #[arg(long)]
    airings: bool,
    /// List the history of this key; with --airings, count only this key
    #[arg(long, value_name = "K")]
    key: Option<OsString>,
    /// List every commit that was accepted or rejected
    #[arg(long, conflicts_with_all = ["airings", "key"])]
    verdicts: bool,
}

pub(super) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let key = args.key.map(|key| Blob::from(key.into_encoded_bytes()));
    match key {
        _ if args.airings => airings(&args.input, key, out),
        _ if args.verdicts => each_event(&args.input, |at, event| verdict(at, event, out)),
        Some(key) => history(&args.input, key, out),
        None => summary(&args.input, out),
    }
}

/// Reads the whole trace, and shows `visit` each datagram of the database with the events that it completes.
fn decode(
    input: &Input,
    mut visit: impl FnMut(&Datagram<'_>, &[Event]) -> anyhow::Result<()>,
) -> anyhow::Result<(ShardExtractor, Decoder)> {
    let mut trace = Trace::open(&input.file)?;
    let (mut extractor, mut decoder) = (input.extractor()?, Decoder::default());
    while let Some(datagram) = trace.next_datagram()? {
        match extractor.open(&datagram) {
            Ok(shard) => visit(&datagram, &decoder.push(&shard))?,
            Err(Dropped::NoKey) => visit(&datagram, &[])?,
            Err(_) => {}
        }
    }
    trace.finish()?;
    Ok((extractor, decoder))
}

fn each_event(
    input: &Input,
    mut visit: impl FnMut(Duration, &Event) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (extractor, decoder) =
        decode(input, |datagram, events| events.iter().try_for_each(|e| visit(datagram.at, e)))?;
    let missing = decoder.gaps().missing;
    if missing > 0 {
        warn(&input.file, format!("the reports of {missing} commits are missing from it"));
    }
    input.judge(&extractor, true)
}

fn summary(input: &Input, out: Output) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Row {
        #[serde(flatten)]
        summary: Summary,
        verified: bool,
        unread: Refused,
    }

    let mut summarizer = Summarizer::default();
    let (extractor, decoder) = decode(input, |datagram, events| {
        summarizer.add(datagram, events);
        Ok(())
    })?;
    input.judge(&extractor, false)?;
    let summary = summarizer.finish(&decoder);
    if out.json {
        out.row(&Row { summary, verified: extractor.verifies(), unread: extractor.refused() })
    } else {
        out.write(|to| text::summary(to, &summary, &extractor))
    }
}

fn airings(input: &Input, only: Option<Blob>, out: Output) -> anyhow::Result<()> {
    let mut counts: BTreeMap<Blob, u64> = only.iter().map(|key| (key.clone(), 0)).collect();
    each_event(input, |_, event| {
        for key in event.airings().filter(|&key| only.as_ref().is_none_or(|only| only == key)) {
            *counts.entry(key.clone()).or_default() += 1;
        }
        Ok(())
    })?;
    out.write(|to| {
        counts.iter().try_for_each(|(key, &airings)| match out.json {
            true => write_row(
                to,
                &Map::from_iter([field("key", key), ("airings".into(), airings.into())]),
            ),
            false => writeln!(to, "{airings:>9}  {}", escape(key)),
        })
    })
}

fn history(input: &Input, key: Blob, out: Output) -> anyhow::Result<()> {
    let mut history = History::new(key.clone());
    let mut is_empty = true;
    each_event(input, |at, event| {
        let Some(key_version) = history.observe(event) else { return Ok(()) };
        is_empty = false;
        match out.json {
            true => out.row(&sighting_row(at, &key, &key_version)),
            false => out.line(text::key_version(at, &key_version)),
        }
    })?;
    if is_empty {
        warn(&input.file, "no report wrote the key, and no page with it came round");
    }
    Ok(())
}

fn sighting_row(at: Duration, key: &[u8], key_version: &KeyVersion) -> Map<String, Value> {
    let content = match &key_version.content {
        Content::Value(value) => field("value", value),
        Content::Absent => ("value".into(), Value::Null),
        Content::Elsewhere => ("invalidated".into(), true.into()),
    };
    Map::from_iter([
        ("at_ms".into(), json!(at.as_millis())),
        ("source".into(), json!(key_version.source)),
        ("report".into(), json!(key_version.report)),
        ("version".into(), json!(key_version.version)),
        field("key", key),
        content,
    ])
}

/// Bytes under `name`, or under `name_base64` where they are not UTF-8.
fn field(name: &str, bytes: &[u8]) -> (String, Value) {
    match str::from_utf8(bytes) {
        Ok(text) => (name.into(), text.into()),
        Err(_) => (format!("{name}_base64"), BASE64_STANDARD.encode(bytes).into()),
    }
}

fn verdict(at: Duration, event: &Event, out: Output) -> anyhow::Result<()> {
    let hex = |id: &CommitId| id.0.map(|byte| format!("{byte:02x}")).concat();
    match (event, out.json) {
        (Event::Accepted(report, commit), true) => out.row(&json!({
            "at_ms": at.as_millis(),
            "id": hex(&commit.id),
            "verdict": "accepted",
            "report": report,
            "version": commit.timestamp,
            "reads": commit.reads.len(),
            "writes": commit.writes.len(),
        })),
        (Event::Accepted(report, commit), false) => out.line(format_args!(
            "{}  {}  accepted  report {}  version {}  {} read only, {} written",
            text::moment(at),
            hex(&commit.id),
            report.0,
            commit.timestamp.0,
            commit.reads.len(),
            commit.writes.len()
        )),
        (Event::Rejected(id), true) => {
            out.row(&json!({ "at_ms": at.as_millis(), "id": hex(id), "verdict": "rejected" }))
        }
        (Event::Rejected(id), false) => {
            out.line(format_args!("{}  {}  rejected", text::moment(at), hex(id)))
        }
        _ => Ok(()),
    }
}
