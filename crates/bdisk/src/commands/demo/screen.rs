//! The demo on a terminal.

use std::time::{Duration, Instant};

use bdisk_text::units::{format_duration, format_rate, format_size};
use bdisk_wire::air::{DiskNotice, Notice};
use console::{Color, Term, style};

use super::Scene;
use super::auction::Bid;
use crate::output::Output;
use crate::swarm::grouped;

const COLUMNS: u16 = 80;
/// The picture, and the prompt that follows it.
const ROWS: u16 = 24;
const BAR: usize = 32;
const BLOCKS_SHOWN: usize = 4;
/// Paces the disks' heads until the first cycle has been timed.
const LIKELY_CYCLE: Duration = Duration::from_secs(2);
const DISK_COLORS: [Color; 3] = [Color::Magenta, Color::Cyan, Color::Blue];

/// The alternate screen, with no cursor.
const ENTER: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE_END: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

/// Holds the terminal until it is dropped.
pub(super) struct Screen {
    out: Output,
    duration: Duration,
    /// The turn that each disk is in, and when that was first seen.
    turns: Vec<(u64, Instant)>,
}

impl Screen {
    /// `None` unless standard output is a terminal with room for the picture.
    pub(super) fn open(out: Output, duration: Duration) -> Option<Self> {
        let (rows, columns) = Term::stdout().size_checked()?;
        let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        if out.json || is_dumb || rows < ROWS || columns < COLUMNS {
            return None;
        }
        out.write(|out| out.write_all(ENTER.as_bytes())).ok()?;
        Some(Self { out, duration, turns: Vec::new() })
    }

    pub(super) fn draw(&mut self, scene: &Scene) -> anyhow::Result<()> {
        let picture = self.picture(scene).join(&format!("{CLEAR_LINE_END}\n"));
        self.out.write(|out| write!(out, "{HOME}{picture}{CLEAR_BELOW}"))
    }

    /// Gives the terminal back, with the last picture left on it.
    pub(super) fn close(mut self, scene: &Scene) -> anyhow::Result<()> {
        let (out, picture) = (self.out, self.picture(scene).join("\n"));
        drop(self);
        out.line(picture)
    }

    fn picture(&mut self, scene: &Scene) -> Vec<String> {
        let program = &scene.program;
        let has_cycled = program.disks.iter().all(|disk| disk.turns > 0);
        let cycle = has_cycled.then(|| Duration::from_micros(program.cycle_us));
        let pace = cycle.map(|cycle| format!(", a cycle in {:.1}s", cycle.as_secs_f64()));
        let rate = format_rate(program.rate_bps);
        let mut lines = vec![self.title(scene), String::new()];
        lines.push(heading(
            "On the air",
            &format!("{rate} of multicast{}", pace.unwrap_or_default()),
        ));
        lines.extend(self.disks(program, cycle.unwrap_or(LIKELY_CYCLE)));
        let age = scene.age.as_millis();
        lines.push(heading("The auction", &format!("in one agent's replica, {age}ms old")));
        lines.extend(scene.blocks.iter().take(BLOCKS_SHOWN).map(block));
        lines.push(heading("Transactions", "all serializable"));
        lines.extend(transactions(scene));
        lines.push(heading("Bytes", ""));
        lines.extend(bytes(scene));
        lines.extend([String::new(), money(scene)]);
        let fit =
            |line: &String| console::truncate_str(line, COLUMNS as usize - 1, "").into_owned();
        lines.iter().map(fit).collect()
    }

    fn title(&self, scene: &Scene) -> String {
        let elapsed = scene.tally.elapsed().min(self.duration);
        let agents = match scene.tally.agents {
            1 => "one agent".into(),
            many => format!("{many} agents"),
        };
        let cast = format!("a database on the air: one server, {agents}");
        let clock = format!("{:.1}s of {}", elapsed.as_secs_f64(), format_duration(self.duration));
        format!(" {} {cast:<48}{:>21}", style(" bdisk ").bold().reverse(), style(clock).dim())
    }

    /// The server counts whole turns. Within one, a disk's head moves at the pace of the last cycle.
    fn disks(&mut self, program: &Notice, cycle: Duration) -> Vec<String> {
        let now = Instant::now();
        self.turns.resize(program.disks.len(), (0, now));
        let disks = program.disks.iter().zip(&mut self.turns).zip(DISK_COLORS);
        let line = |((disk, (turn, since)), color): ((&DiskNotice, &mut (u64, Instant)), Color)| {
            if *turn != disk.turns {
                (*turn, *since) = (disk.turns, now);
            }
            let period = cycle / disk.speed;
            let head = cells((now - *since).div_duration_f64(period)).min(BAR - 1);
            let tail = head.min(2 * disk.speed as usize);
            format!(
                "   {:<8}{:<12}{}{}{} {:>6} keys {:>11}",
                disk.name,
                style(format!("speed {}", disk.speed)).dim(),
                style("·".repeat(head - tail)).dim(),
                style("━".repeat(tail) + "●").fg(color),
                style("·".repeat(BAR - 1 - head)).dim(),
                grouped(disk.keys),
                format!("turn {}", disk.turns + 1),
            )
        };
        disks.map(line).collect()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = self.out.write(|out| out.write_all(LEAVE.as_bytes()));
    }
}

fn heading(name: &str, note: &str) -> String {
    let note = if note.is_empty() { String::new() } else { format!("─ {note} ") };
    let rule = format!("{note:─<width$}", width = COLUMNS as usize - 3 - name.len());
    format!(" {} {}", style(name).bold(), style(rule).dim())
}

fn cells(share: f64) -> usize {
    ((share * BAR as f64).ceil() as usize).min(BAR)
}

fn bar(share: f64, color: Color) -> String {
    let full = cells(share);
    format!("{}{}", style("■".repeat(full)).fg(color), style("·".repeat(BAR - full)).dim())
}

fn block(bid: &Bid) -> String {
    let share = bid.price as f64 / bid.estimate() as f64;
    let leader = bid.leader.map_or("no bids".into(), |leader| format!("bidder {leader}"));
    let price = format!("${}", grouped(bid.price as u64));
    format!(
        "   {:<20}{} {price:>11} {:>11}",
        bid.title(),
        bar(share, Color::Yellow),
        style(leader).dim()
    )
}

fn transactions(Scene { tally, dated_back, .. }: &Scene) -> [String; 5] {
    [
        (
            "committed locally",
            tally.committed_locally,
            Color::Green,
            "read-only, so not a byte was sent",
        ),
        (
            "aborted early",
            tally.aborted_early,
            Color::Yellow,
            "a report doomed them, so they were never sent",
        ),
        ("Accepted", tally.committed, Color::Green, "validated, stored and aired by the server"),
        ("  dated back", *dated_back, Color::Cyan, "ordered before a rival, instead of failing"),
        ("Rejected", tally.rejected, Color::Red, "lost a race on the way to the server"),
    ]
    .map(|(name, count, color, meaning)| {
        let count = style(grouped(count)).fg(color).bold();
        format!("   {name:<18}{count:>9}  {}", style(meaning).dim())
    })
}

fn bytes(scene: &Scene) -> [String; 2] {
    let (up, down) = (scene.tally.uplink_bytes, scene.broadcast_bytes);
    let most = up.max(down).max(1) as f64;
    [("uplink", up, "updates only", Color::Green), ("broadcast", down, "once for all", Color::Cyan)]
        .map(|(name, bytes, note, color)| {
            let (bar, size) = (bar(bytes as f64 / most, color), format_size(bytes));
            format!("   {name:<20}{bar} {size:>9}  {}", style(note).dim())
        })
}

fn money(scene: &Scene) -> String {
    match scene.tally.violations {
        0 => format!(" {} {}", style("✓").green().bold(), scene.money()),
        _ => format!(" {} {}", style("✗").red().bold(), scene.money()),
    }
}
