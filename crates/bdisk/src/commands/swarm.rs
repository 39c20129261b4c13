//! `bdisk swarm`: many agents in one process, checking what they see.

use std::cell::Cell;
use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use bdisk_agent::Ticket;
use bdisk_agent_driver::{SharedReceiver, start_in_cell};
use indicatif::{ProgressBar, ProgressStyle};

use crate::connect::{Reading, positive_duration};
use crate::exit::bad_input;
use crate::output::Output;
use crate::runtime::stop_signal;
use crate::swarm::append::Append;
use crate::swarm::bank::Bank;
use crate::swarm::{self, Crowd, Swarm, Tally, Workload};

const BAR_PERIOD: Duration = Duration::from_millis(200);
const LINE_PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many agents to run, each with a replica of its own
    #[arg(long, value_name = "N", value_parser = swarm::size())]
    agents: usize,
    /// What they do, on keys under swarm/ [default: bank, or append with --history]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    workload: Option<Kind>,
    /// How long they do it
    #[arg(long, value_name = "D", default_value = "10s", value_parser = positive_duration)]
    duration: Duration,
    /// The chance that an agent loses a datagram, such as 0.1 or 10%
    #[arg(long, value_name = "P", default_value = "0", value_parser = chance)]
    loss: f64,
    /// Write the transactions of the append workload here, for `bdisk check`
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Start as many agents in each of the ticket's cells, and not all in its first
    #[arg(long)]
    spread: bool,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// Transfers between accounts, whose total every snapshot must show
    Bank,
    /// Appends to lists, whose history must be serializable
    Append,
}

fn chance(text: &str) -> anyhow::Result<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let chance = number.trim().parse().ok().map(|number: f64| number / whole);
    chance
        .filter(|chance| (0.0..1.0).contains(chance))
        .ok_or_else(|| anyhow!("write a number from 0 to below 1, such as 0.1, or 10%"))
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let ticket = args.reading.reach.ticket()?;
    let receiver = SharedReceiver::open(&ticket, args.reading.reach.interface.as_deref())?;
    match (args.workload, args.history.as_deref()) {
        (Some(Kind::Bank), Some(_)) => Err(bad_input("--history needs --workload append")),
        (Some(Kind::Bank) | None, None) => drive(&args, &ticket, receiver, Bank, out).await,
        (_, history) => drive(&args, &ticket, receiver, Append::new(history)?, out).await,
    }
}

async fn drive(
    args: &Args,
    ticket: &Ticket,
    receiver: SharedReceiver,
    workload: impl Workload,
    out: Output,
) -> anyhow::Result<()> {
    let mut stop = pin!(stop_signal());
    let built = Cell::new(0);
    let builder = || {
        let cell = built.replace(built.get() + usize::from(args.spread));
        start_in_cell(args.reading.builder_for(ticket.clone()), cell)
    };
    let crowd = Crowd { agents: args.agents, receiver, builder: &builder, loss: args.loss };
    let patience = args.reading.reach.timeout.unwrap_or(Duration::MAX);
    let mut swarm = tokio::select! {
        swarm = Swarm::gather(crowd, workload) => swarm?,
        () = tokio::time::sleep(patience) => bail!("timed out before the first agent was ready"),
        () = &mut stop => bail!("stopped before the first agent was ready"),
    };

    let progress = Progress::new(args.duration, out)?;
    tokio::select! {
        ran = swarm.run(args.duration, progress.period(), async |tally| progress.show(&tally)) => ran?,
        () = stop => {}
    }
    drop(progress);

    let (tally, concluded) = tokio::select! {
        finished = swarm.finish() => finished,
        () = stop_signal() => bail!("stopped before the last check"),
    };
    let printed = if out.json { out.row(&tally) } else { out.line(summary(&tally)) };
    tally.verdict()?;
    concluded?;
    ensure!(tally.committed + tally.committed_locally > 0, "no transaction committed");
    printed
}

fn summary(tally: &Tally) -> String {
    let (agents, seconds) = (tally.agents, tally.elapsed().as_secs_f64());
    let verdict = if tally.violations == 0 { ", no violation" } else { "" };
    format!("{agents} agents in {seconds:.1}s: {tally}{verdict}")
}

/// Rows with `--json`; else a bar on a terminal, and lines of the log anywhere else.
enum Progress {
    Rows(Output),
    Bar(ProgressBar),
    Log,
}

impl Progress {
    fn new(duration: Duration, out: Output) -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar:.cyan/dim} {elapsed}\n{wide_msg}")?;
        let bar = ProgressBar::new(duration.as_millis() as u64).with_style(style);
        Ok(match (out.json, bar.is_hidden()) {
            (true, _) => Self::Rows(out),
            (false, false) => Self::Bar(bar),
            (false, true) => Self::Log,
        })
    }

    fn period(&self) -> Duration {
        if matches!(self, Self::Bar(_)) { BAR_PERIOD } else { LINE_PERIOD }
    }

    fn show(&self, tally: &Tally) -> anyhow::Result<()> {
        match self {
            Self::Rows(out) => out.row(tally)?,
            Self::Bar(bar) => {
                bar.set_position(tally.elapsed_ms);
                bar.set_message(tally.to_string());
            }
            Self::Log => tracing::info!("{tally}; the oldest replica is {}ms old", tally.oldest_ms),
        }
        Ok(())
    }
}
