//! `bdisk offline`: hoard, work away from the network, and sync.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use bdisk_offline::{LeaseOutcome, Outcome, State, Status, StepOutcome, Transaction, Workspace};
use bdisk_offline_core::parse_id;
use bdisk_text::escape;
use bdisk_text::units::format_duration;
use bdisk_wire::offline::OfflineRequest;
use bdisk_wire::uplink::Request;
use serde_json::{Value, json};

use crate::connect::{Reach, Reading};
use crate::exit::bad_input;
use crate::output::Output;
use crate::uplink_client::UplinkClient;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory that holds the hoard and the queue
    #[arg(long, global = true, value_name = "DIR")]
    #[arg(default_value = "bdisk-workspace")]
    workspace: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Copy the keys under these prefixes into the workspace, which is made if need be
    Hoard {
        #[arg(value_name = "PREFIX", required = true)]
        prefixes: Vec<OsString>,
        #[command(flatten)]
        reading: Reading,
    },
    /// Run a transaction on the hoard, and commit it tentatively
    Run {
        /// Its steps and leases, in TOML
        file: PathBuf,
        /// Leave the transaction open: a sync validates it and gets its leases, and the next run adds to it
        #[arg(long)]
        open: bool,
    },
    /// Have the queue validated, adjusted and committed, and take the hoard anew
    Sync {
        #[command(flatten)]
        reading: Reading,
    },
    /// Print the hoard, the queue and the latest transactions that have ended
    Status,
    /// Give up the last transaction of the queue
    Abort,
    /// Carry on an open transaction of another device, from what the server has validated
    Resume {
        /// Its id, if the ticket has several
        id: Option<String>,
        #[command(flatten)]
        reading: Reading,
    },
    /// Take its leases from a transaction
    Revoke {
        /// Its id, as `bdisk status` prints it
        id: String,
        #[command(flatten)]
        reach: Reach,
    },
}

pub(crate) async fn run(
    Args { workspace: path, command }: Args,
    out: Output,
) -> anyhow::Result<()> {
    let existing = || match path.exists() {
        true => Ok(Workspace::open(&path)?),
        false => Err(bad_input(format!(
            "there is no workspace at {}; make one with `bdisk offline hoard`, or name it with --workspace",
            path.display()
        ))),
    };
    match command {
        Command::Hoard { prefixes, reading } => {
            let agent = reading.builder()?.connect().await?;
            let mut workspace = Workspace::open(&path)?;
            workspace.hoard(&agent, prefixes.iter().map(|p| p.as_encoded_bytes())).await?;
            print_hoard(&workspace.status(), out)
        }
        Command::Run { file, open } => {
            let (transaction, mut workspace) = (Transaction::load(&file)?, existing()?);
            let outcome =
                if open { workspace.stage(transaction) } else { workspace.run(transaction) };
            print(&[outcome.with_context(|| file.display().to_string())?], out)
        }
        Command::Sync { reading } => sync(existing()?, &reading, out).await,
        Command::Status => {
            let status = existing()?.status();
            print_hoard(&status, out)?;
            print(&status.transactions, out)
        }
        Command::Abort => print(&[existing()?.abort()?], out),
        Command::Resume { id, reading } => {
            let agent = reading.builder()?.connect().await?;
            print(&[Workspace::open(&path)?.resume(&agent, id.as_deref()).await?], out)
        }
        Command::Revoke { id, reach } => {
            let request = Request::Offline(OfflineRequest::Revoke(parse_id(&id)?));
            UplinkClient::open(&reach).await?.done(request).await?;
            if out.json { out.row(&json!({ "ok": true })) } else { out.line("revoked") }
        }
    }
}

async fn sync(mut workspace: Workspace, reading: &Reading, out: Output) -> anyhow::Result<()> {
    let agent = reading.builder()?.connect().await?;
    let outcomes = workspace.sync(&agent).await.with_context(|| {
        let all = workspace.status().transactions;
        let queued = all.iter().filter(|t| matches!(t.state, State::Open | State::Tentative));
        format!(
            "the sync stopped with {} in the queue (see `bdisk offline status`)",
            queued.count()
        )
    })?;
    let printed = print(&outcomes, out);
    // The verdict comes first, so that a closed pipe does not hide it.
    let failed: Vec<_> = outcomes.iter().filter(|outcome| outcome.state.is_failure()).collect();
    ensure!(failed.is_empty(), "{} of {} failed; {}", failed.len(), outcomes.len(), failed[0]);
    printed
}

fn print_hoard(status: &Status, out: Output) -> anyhow::Result<()> {
    let prefixes: Vec<_> = status.prefixes.iter().map(|prefix| escape(prefix)).collect();
    let Status { keys, age, .. } = status;
    if out.json {
        let age_ms = age.map(|age| age.as_millis() as u64);
        return out.row(&json!({ "prefixes": prefixes, "keys": keys, "age_ms": age_ms }));
    }
    match age.map(format_duration) {
        Some(age) => out.line(format_args!("hoard: {keys} keys under {prefixes:?}, {age} old")),
        None => out.line("hoard: empty"),
    }
}

fn print(outcomes: &[Outcome], out: Output) -> anyhow::Result<()> {
    outcomes.iter().try_for_each(|outcome| match out.json {
        true => out.row(&row(outcome)),
        false => out.write(|to| write_outcome(to, outcome)),
    })
}

fn row(outcome: &Outcome) -> Value {
    let parse = |json: &str| serde_json::from_str::<Value>(json).unwrap_or_default();
    let step = |StepOutcome { name, tentative, result, rerun, .. }: &StepOutcome| {
        let (tentative, result) = (parse(tentative), parse(result));
        json!({ "name": name, "tentative": tentative, "result": result, "rerun": rerun })
    };
    let lease = |LeaseOutcome { key, is_prefix, mode, left, .. }: &LeaseOutcome| {
        let left_ms = left.map(|left| left.as_millis() as u64);
        json!({ "key": escape(key), "is_prefix": is_prefix, "mode": mode, "left_ms": left_ms })
    };
    json!({
        "transaction": outcome.number,
        "id": outcome.id,
        "state": outcome.state,
        "message": outcome.message,
        "steps": outcome.steps.iter().map(step).collect::<Value>(),
        "dropped": outcome.dropped.iter().map(step).collect::<Value>(),
        "leases": outcome.leases.iter().map(lease).collect::<Value>(),
    })
}

fn write_outcome(to: &mut dyn Write, outcome: &Outcome) -> io::Result<()> {
    let mut line = |text: String| writeln!(to, "{}", escape(text.as_bytes()));
    match outcome.state {
        State::Open => line(format!("{outcome}, with the id {}", outcome.id))?,
        _ => line(outcome.to_string())?,
    }
    for StepOutcome { name, tentative, result, rerun, .. } in &outcome.steps {
        let before = if result == tentative { String::new() } else { format!(", was {tentative}") };
        let again = if *rerun { " (ran again)" } else { "" };
        line(format!("  step {name}: {result}{before}{again}"))?;
    }
    for StepOutcome { name, result, .. } in &outcome.dropped {
        line(format!("  step {name}: {result} (dropped: it writes nothing)"))?;
    }
    outcome.leases.iter().try_for_each(|LeaseOutcome { key, is_prefix, mode, left, .. }| {
        let state = match left {
            Some(left) if left.is_zero() => "expired".into(),
            Some(left) => format!("held for {} more", format_duration(*left)),
            None => "not held".into(),
        };
        let more = if *is_prefix { "…" } else { "" };
        line(format!("  {mode} lease on {}{more}: {state}", escape(key)))
    })
}
