//! What the trace commands show to people.

use std::io::{self, Write};
use std::time::Duration;

use bdisk_text::escape;
use bdisk_text::units::{format_duration, format_rate, format_size};
use bdisk_trace::ShardExtractor;
use bdisk_trace::inspect::{KeyVersion, Source, Summary};
use bdisk_wire::air::Content;
use time::OffsetDateTime;

pub(super) fn summary(
    to: &mut dyn Write,
    trace: &Summary,
    extractor: &ShardExtractor,
) -> io::Result<()> {
    let trust =
        if extractor.verifies() { "signatures verified" } else { "signatures NOT verified" };
    let cipher = if trace.encrypted { ", encrypted" } else { "" };
    writeln!(to, "database  {}, epoch {}, {trust}{cipher}", trace.database, trace.epoch)?;
    write!(to, "time      {} from {}", micros(trace.duration_us), date(trace.server_time_us))?;
    match trace.runs {
        0 | 1 => writeln!(to)?,
        runs => writeln!(to, ", over {runs} runs of the server")?,
    }
    let (size, rate) = (format_size(trace.bytes), rate(trace, trace.bytes));
    writeln!(to, "air       {} datagrams, {size}, {rate}", trace.datagrams)?;
    if extractor.opened() > 0 {
        content(to, trace)?;
    }
    let lanes = [trace.report_lane, trace.repeat_lane, trace.page_lane];
    writeln!(
        to,
        "loss      {} datagrams and {} whole blocks; {} rebuilt by repair, {} duplicates",
        lanes.iter().map(|lane| lane.lost_datagrams).sum::<u64>(),
        lanes.iter().map(|lane| lane.lost_blocks).fold(0, u64::saturating_add),
        trace.rebuilt_datagrams,
        trace.duplicates
    )?;
    writeln!(to)?;
    bandwidth(to, trace)
}

fn content(to: &mut dyn Write, trace: &Summary) -> io::Result<()> {
    let Summary { cycles, gaps, .. } = trace;
    let (mean, longest) = (micros(cycles.mean_us), micros(cycles.longest_us));
    match cycles.count {
        0 => writeln!(to, "turns     no whole turn of the slowest disk")?,
        count => {
            writeln!(to, "turns     {count} of the slowest disk, mean {mean}, longest {longest}")?
        }
    }
    writeln!(to, "reports   {}, and {} heartbeats", trace.reports, trace.heartbeats)?;
    writeln!(to, "verdicts  {} accepted, {} rejected", trace.accepted, trace.rejected)?;
    write!(
        to,
        "gaps      {} commits missing, {} brought by repeats",
        gaps.missing, gaps.recovered
    )?;
    let runs: Vec<_> =
        gaps.first_missing.iter().map(|&(first, last)| reports(first, last)).collect();
    match runs.is_empty() {
        true => writeln!(to),
        false => writeln!(to, "; the first missing: {}", runs.join(", ")),
    }
}

/// A table whose shares add up to the whole air.
fn bandwidth(to: &mut dyn Write, trace: &Summary) -> io::Result<()> {
    let lanes = [trace.report_lane, trace.repeat_lane, trace.page_lane];
    let [reports, repeats, pages] = lanes.map(|lane| lane.bytes - lane.repair_bytes);
    let mut rows = vec![("reports".to_owned(), reports, String::new())];
    rows.push(("repeats".into(), repeats, String::new()));
    for disk in &trace.disks {
        let name = disk.name.clone().unwrap_or_else(|| disk.disk.to_string());
        let keys = disk.keys.map(|keys| format!(", {keys} keys")).unwrap_or_default();
        let note = format!("  speed {}{keys}, {} pages", disk.speed, disk.pages);
        rows.push((format!("disk {}", escape(name.as_bytes())), disk.bytes, note));
    }
    let unknown = pages - trace.disks.iter().map(|disk| disk.bytes).sum::<u64>();
    if unknown > 0 {
        rows.push(("pages".into(), unknown, "  of no known disk".into()));
    }
    rows.push(("repair".into(), lanes.iter().map(|lane| lane.repair_bytes).sum(), String::new()));

    let width = rows.iter().map(|(name, ..)| name.chars().count()).max().unwrap_or(0);
    writeln!(to, "{:width$}  {:>9}  {:>10}  {:>6}", "", "bytes", "rate", "share")?;
    rows.into_iter().try_for_each(|(name, bytes, note)| {
        let share = 100.0 * bytes as f64 / trace.bytes.max(1) as f64;
        let (size, rate) = (format_size(bytes), rate(trace, bytes));
        writeln!(to, "{name:width$}  {size:>9}  {rate:>10}  {share:>5.1}%{note}")
    })
}

pub(super) fn key_version(at: Duration, key_version: &KeyVersion) -> String {
    let report = key_version.report.unwrap_or_default().0;
    let source = match key_version.source {
        Source::Report => format!("report {report}"),
        Source::Page => format!("page as of report {report}"),
        Source::Value => "large value".into(),
    };
    let version = key_version.version.0;
    let news = match (&key_version.content, key_version.source) {
        (Content::Value(value), _) => format!("version {version} = {}", escape(value)),
        (Content::Elsewhere, _) => format!("version {version}, whose value comes apart"),
        (Content::Absent, Source::Report) => format!("version {version}, deleted"),
        (Content::Absent, _) => "absent".into(),
    };
    format!("{}  {source}: {news}", moment(at))
}

/// A moment of a trace, in a form that `--at` takes.
pub(super) fn moment(at: Duration) -> String {
    format!("{:>4}.{:06}s", at.as_secs(), at.subsec_micros())
}

pub(super) fn reports(first: u64, last: u64) -> String {
    if first == last { format!("report {first}") } else { format!("reports {first} to {last}") }
}

/// A time on the server's clock.
pub(super) fn date(micros: u64) -> String {
    let Ok(time) = OffsetDateTime::from_unix_timestamp_nanos(i128::from(micros) * 1000) else {
        return "a time past the calendar".into();
    };
    let (hour, minute, second, milli) = time.to_hms_milli();
    format!("{} {hour:02}:{minute:02}:{second:02}.{milli:03} UTC", time.date())
}

fn micros(micros: u64) -> String {
    format_duration(Duration::from_micros(micros))
}

fn rate(trace: &Summary, bytes: u64) -> String {
    match trace.duration_us {
        0 => "-".into(),
        micros => format_rate((bytes as f64 * 8e6 / micros as f64) as u64),
    }
}
