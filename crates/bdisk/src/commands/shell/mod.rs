//! `bdisk shell`: transactions, a command a line.

mod input;
mod session;

use bdisk_agent::ErrorKind;
use serde::Serialize;
use serde_json::json;

use self::input::Input;
use self::session::{Answer, Failure, Session};
use crate::connect::{Reading, Replica};
use crate::exit::bad_input;
use crate::output::{Output, write_row};
use crate::pair::{Pair, Value};

#[derive(clap::Args)]
#[command(after_help = format!("A line is one of: {}", session::COMMANDS))]
pub(crate) struct Args {
    /// Stop at the first error, as a script without --json always does
    #[arg(long)]
    bail: bool,
    #[command(flatten)]
    replica: Replica,
    #[command(flatten)]
    reading: Reading,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let mut session = Session::new(args.replica.apply(args.reading.builder()?).connect().await?);
    let mut input = Input::open()?;
    // An error ends the transaction, and the rest of its block would run a line at a time. A person or a program
    // that reads rows can see that; a plain script cannot.
    let bails = args.bail || !(out.json || input.is_terminal());
    let mut number = 0;
    while let Some(line) = input.next(session.prompt())? {
        number += 1;
        let was_open = session.is_open();
        let failure = match session.run(line).await {
            Ok(answer) => {
                print(&answer, input.is_terminal(), out)?;
                continue;
            }
            Err(failure) => failure,
        };
        if out.json {
            out.row(&json!({ "ok": false, "error": failure.name(), "message": failure.message }))?;
        }
        if bails {
            return Err(fatal(number, failure));
        }
        if !out.json {
            out.line(format_args!("error: {}", failure.message))?;
        }
        if was_open {
            tracing::warn!("the transaction has ended; until `begin`, each line is its own");
        }
    }
    if session.is_open() {
        tracing::warn!("the input ended before `commit`, so the open transaction was aborted");
    }
    Ok(())
}

fn fatal(line: u64, failure: Failure) -> anyhow::Error {
    let message = format!("line {line}: {}", failure.message);
    if failure.kind == ErrorKind::Invalid { bad_input(message) } else { anyhow::anyhow!(message) }
}

fn print(answer: &Answer, is_interactive: bool, out: Output) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Row<'a> {
        ok: bool,
        #[serde(flatten)]
        value: Option<Value<'a>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        rows: Option<Vec<Pair<'a>>>,
    }

    let ok = Row { ok: true, value: None, rows: None };
    out.write(|to| match answer {
        Answer::Value(entry) if out.json => {
            let value = Value(entry.as_ref().map(|entry| entry.value()));
            write_row(to, &Row { value: Some(value), ..ok })
        }
        Answer::Rows(entries) if out.json => {
            write_row(to, &Row { rows: Some(entries.iter().map(Pair::from).collect()), ..ok })
        }
        Answer::Done | Answer::Nothing if out.json => write_row(to, &ok),
        Answer::Value(Some(entry)) => out.fields(to, &[entry.value()]),
        Answer::Value(None) => writeln!(to, "(absent)"),
        Answer::Rows(entries) => {
            entries.iter().try_for_each(|entry| out.fields(to, &[entry.key(), entry.value()]))
        }
        Answer::Done if is_interactive => writeln!(to, "ok"),
        Answer::Done | Answer::Nothing => Ok(()),
    })
}
