//! `bdisk trace state`: what a listen-only agent would have read at a moment of a trace.

use std::task::Poll;
use std::time::Duration;

use anyhow::bail;
use bdisk_agent_core::{Config, Core, Mode};
use bdisk_text::escape;
use bdisk_text::units::{format_duration, parse_duration};
use bdisk_wire::{Blob, Edge, Span, Time};

use super::input::{Input, Trace, refuse, warn};
use super::text;
use crate::output::{Output, write_row};
use crate::pair::Pair;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
    /// The moment, counted from the trace's first datagram [default: its end]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    at: Option<Duration>,
}

pub(super) fn run(Args { input, at }: Args, out: Output) -> anyhow::Result<()> {
    let (mut core, now) = listen(&input, at)?;
    let stats = core.stats(now);
    if stats.age_ms.is_none() && stats.dropped_unsupported > 0 {
        let problem = "its server ran a protocol that this bdisk does not know; upgrade bdisk";
        return Err(refuse(&input.file, problem));
    }
    let (snapshot, everything) = (core.handle_begin(Mode::Snapshot), Span::Prefix(Blob::default()));
    let Poll::Ready(entries) = core.poll_read(now, snapshot, &everything) else {
        bail!(
            "{}: no whole database at {}: {}; choose a later --at, or record for longer than a cycle",
            input.file.display(),
            format_duration(now.since(Time(0))),
            what_is_missing(&core, now, &everything)
        );
    };
    let entries = entries?;
    if let Some(gap) = core.missing_reports() {
        let missing = text::reports(*gap.start(), *gap.end());
        warn(&input.file, format!("it lacks {missing}, so this is the database from before then"));
    }
    tracing::info!(
        "{} keys, as sealed by report {}; the server's clock showed {}",
        entries.len(),
        stats.report,
        text::date(stats.server_time_us)
    );
    out.write(|to| entries.iter().try_for_each(|entry| write_row(to, &Pair::from(entry))))
}

/// An agent that has heard the trace up to `until`, and the time on its clock, which starts with the trace.
fn listen(input: &Input, until: Option<Duration>) -> anyhow::Result<(Core, Time)> {
    let mut config = Config::default();
    (config.mirrors, config.max_age, config.has_uplink) = (vec![Blob::default()], None, false);
    // The secret only names commits, and this agent makes none.
    let mut core = Core::new(Time(0), config, [0; 32]);
    let (mut trace, mut extractor) = (Trace::open(&input.file)?, input.extractor()?);
    let mut at = Duration::ZERO;
    while let Some(datagram) = trace.next_datagram()? {
        at = datagram.at;
        if until.is_some_and(|until| at > until) {
            break;
        }
        if core.interest(Time(0) + at, 0).is_some_and(|interest| interest.covers(&datagram.header))
            && let Ok(shard) = extractor.open(&datagram)
        {
            core.handle_shard(Time(0) + at, 0, &shard);
        }
    }
    trace.finish()?;
    input.judge(&extractor, true)?;
    if until.is_some_and(|until| until > at) {
        warn(&input.file, format!("it ends at {}, before --at", format_duration(at)));
    }
    Ok((core, Time(0) + until.unwrap_or(at).min(at)))
}

fn what_is_missing(core: &Core, now: Time, everything: &Span) -> String {
    let stats = core.stats(now);
    if stats.age_ms.is_none() {
        return "no report or page has come".into();
    }
    let key = |edge: &Edge| format!("`{}`", escape(edge.bytes()));
    let data = match core.missing_keys(everything) {
        Some(keys) if stats.complete => format!("the value of {} has not come", key(&keys.start)),
        Some(keys) => {
            let is_first = keys.start == Edge::start();
            let start = if is_first { "the start".into() } else { key(&keys.start) };
            let end = if keys.end == Edge::End { "the end".into() } else { key(&keys.end) };
            format!("no page has covered the keys from {start} to {end}")
        }
        None => "no report has come whose seal covers the pages".into(),
    };
    let gap = core.missing_reports().map(|gap| text::reports(*gap.start(), *gap.end()));
    match gap {
        Some(reports) => format!("{data}, and the trace lacks {reports}"),
        None if stats.reloads > 0 => {
            format!("{data} since lost reports or a restore voided the copy")
        }
        None => data,
    }
}
