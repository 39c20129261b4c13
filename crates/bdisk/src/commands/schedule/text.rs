//! `schedule show` for people.

use std::io::{self, Write};

use bdisk_schedule::{Disk, MAX_DISKS, Program, Schedule, Waits};
use bdisk_text::escape;
use bdisk_text::units::{format_duration, format_rate, format_size};

use crate::table::quoted;

/// The columns that a cycle is drawn in. Most small speeds divide it.
const WIDTH: usize = 72;
/// What the pictures call each disk.
const LETTERS: &[u8; MAX_DISKS] =
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789@%";

pub(super) fn write(
    out: &mut dyn Write,
    schedule: &Schedule,
    program: Option<&Program>,
) -> io::Result<()> {
    settings(out, schedule)?;
    disks(out, schedule, program)?;
    writeln!(out, "\nOne cycle; each ● starts a turn:")?;
    for (index, disk) in schedule.disks().iter().enumerate() {
        writeln!(out, "{}  {}", letter(index), lane(disk.speed as usize))?;
    }
    let Some(program) = program else {
        return writeln!(out, "\nAdd --weights FILE to see how long readers wait.");
    };

    let opening: String = program.slots().take(WIDTH).map(|slot| letter(slot.disk)).collect();
    let (shown, all) = (opening.len(), program.slot_count());
    writeln!(out, "\nOn the air, a key a slot ({shown} of {all}):\n   {opening}")?;
    waits(out, "slots", program.waits(), |slots| format!("{slots:.2}"))?;
    match program.byte_waits() {
        Some(bytes) => waits(out, "bytes of pages", bytes, |bytes| format_size(bytes as u64)),
        None => Ok(()),
    }
}

fn letter(disk: usize) -> char {
    LETTERS[disk].into()
}

fn settings(out: &mut dyn Write, schedule: &Schedule) -> io::Result<()> {
    let repeats: Vec<_> = schedule.repeats.iter().copied().map(format_duration).collect();
    let settings = [
        ("rate", format_rate(schedule.rate_bps)),
        ("min_cycle", format_duration(schedule.min_cycle)),
        ("datagram", format!("{}B", schedule.datagram_bytes)),
        ("reports", super::reports_setting(schedule.reports)),
        ("invalidate_only", schedule.invalidate_only.to_string()),
        ("seal_lag", format_duration(schedule.seal_lag)),
        ("heartbeat", format_duration(schedule.heartbeat)),
        ("redundancy", format!("{}%", schedule.redundancy_percent)),
        ("repeats", if repeats.is_empty() { "none".to_owned() } else { repeats.join(" ") }),
        ("catch_up", format!("{}%", schedule.catch_up_percent)),
    ];
    settings.iter().try_for_each(|(name, value)| writeln!(out, "{name:17}{value}"))
}

fn disks(out: &mut dyn Write, schedule: &Schedule, program: Option<&Program>) -> io::Result<()> {
    let names: Vec<_> = schedule.disks().iter().map(|disk| escape(disk.name.as_bytes())).collect();
    let width = names.iter().map(|name| name.chars().count()).fold("disk".len(), usize::max);
    let loads = program.map(Program::loads).unwrap_or_default();
    let load_headings = if loads.is_empty() { "" } else { "     keys   reads     air" };
    writeln!(out, "\n   {:width$}  speed{load_headings}  holds", "disk")?;
    for (index, (disk, name)) in schedule.disks().iter().zip(names).enumerate() {
        write!(out, "{}  {name:width$}  {:5}", letter(index), disk.speed)?;
        if let Some(load) = loads.get(index) {
            let (reads, air) = (100.0 * load.read_share, 100.0 * load.air_share);
            write!(out, " {:8} {reads:6.1}% {air:6.1}%", load.keys)?;
        }
        writeln!(out, "  {}", escape(holdings(disk).as_bytes()))?;
    }
    Ok(())
}

fn holdings(disk: &Disk) -> String {
    if let Some(adaptive) = disk.adaptive {
        let (keys, linger) = (adaptive.keys, format_duration(adaptive.linger));
        return format!("up to {keys} keys invalidated or pulled in the last {linger}");
    }
    if disk.is_catch_all() {
        return "everything else".to_owned();
    }
    let kinds = [("prefix", "prefixes", &disk.prefixes), ("key", "keys", &disk.keys)];
    let lists = kinds.into_iter().filter_map(|(one, many, names)| match &names[..] {
        [] => None,
        [only] => Some(format!("{one} {}", quoted(only))),
        [first, second] => Some(format!("{many} {}, {}", quoted(first), quoted(second))),
        [first, rest @ ..] => Some(format!("{many} {} and {} more", quoted(first), rest.len())),
    });
    lists.collect::<Vec<_>>().join("; ")
}

/// A disk's turns over one cycle. Past one a column, they run together.
fn lane(speed: usize) -> String {
    let mut lane = ['─'; WIDTH];
    (0..speed).for_each(|turn| lane[turn * WIDTH / speed] = '●');
    lane.iter().collect()
}

fn waits(out: &mut dyn Write, unit: &str, waits: Waits, show: fn(f64) -> String) -> io::Result<()> {
    writeln!(out, "\nMean wait for a key, in {unit}:")?;
    let longest = waits.mean_wait.max(waits.flat_wait);
    for (name, wait) in [
        ("this schedule", waits.mean_wait),
        ("flat", waits.flat_wait),
        ("lower bound", waits.lower_bound),
    ] {
        let bar = "█".repeat((wait / longest * 36.0).round() as usize);
        writeln!(out, "   {name:13} {:>12} {:6.2}×  {bar}", show(wait), wait / waits.lower_bound)?;
    }
    Ok(())
}
