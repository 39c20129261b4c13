//! `bdisk doctor`: why an agent hears nothing, or loses packets.
//!
//! It takes an agent's steps one by one, and says how each went.

mod diagnosis;
mod hearing;
mod uplink;

use std::time::Duration;

use anyhow::ensure;
use bdisk_agent::Ticket;
use bdisk_agent_driver::ticket_fields;
use bdisk_net::{Interface, Receiver, ReceiverOptions};
use console::style;
use serde::Serialize;
use tokio::time::{Instant, timeout};

use self::diagnosis::Setting;
use self::hearing::Hearing;
use crate::connect::{Reach, positive_duration};
use crate::output::Output;

/// Whoever calls the doctor suspects that the server will not answer.
const UPLINK_PATIENCE: Duration = Duration::from_secs(5);
const USUAL_DURATION: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to listen [default: 2s, or as long as a slow schedule needs]
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    duration: Option<Duration>,
    /// Never open the uplink
    #[arg(long)]
    listen_only: bool,
    #[command(flatten)]
    reach: Reach,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    /// An agent works, but less well than it could.
    Warning,
    Broken,
}

/// The outcome of one check.
#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    message: String,
    /// What to try, the most likely first.
    advice: Vec<String>,
}

impl Status {
    fn of(self, check: &'static str, message: impl ToString) -> Finding {
        Finding { check, status: self, message: message.to_string(), advice: Vec::new() }
    }
}

impl Finding {
    fn advise(mut self, advice: impl Into<String>) -> Self {
        self.advice.push(advice.into());
        self
    }

    fn print(&self, out: Output) -> anyhow::Result<()> {
        if out.json {
            return out.row(self);
        }
        let status = match self.status {
            Status::Ok => style("ok").green(),
            Status::Warning => style("warning").yellow(),
            Status::Broken => style("BROKEN").red().bold(),
        };
        out.write(|out| {
            writeln!(out, "{status:<8} {:<10} {}", self.check, self.message)?;
            self.advice.iter().try_for_each(|advice| writeln!(out, "{:9}- {advice}", ""))
        })
    }
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let mut broken = Vec::new();
    let mut printed = Ok(());
    let mut report = |finding: Finding| {
        if finding.status == Status::Broken {
            broken.push(finding.check);
        }
        if printed.is_ok() {
            printed = finding.print(out);
        }
    };
    // Another cell must not answer for the one that is examined.
    let first_cell = |ticket| Ok(ticket_fields(&ticket).first_cell().to_toml().parse()?);
    match args.reach.ticket().and_then(first_cell) {
        Ok(ticket) => examine(&args, &ticket, &mut report).await,
        Err(error) => report(Status::Broken.of("ticket", error)),
    }
    ensure!(broken.is_empty(), "broken: {}", broken.join(", "));
    printed
}

async fn examine(args: &Args, ticket: &Ticket, report: &mut impl FnMut(Finding)) {
    let fields = ticket_fields(ticket);
    let holder = fields.uplink.as_ref().map_or("a listener", |uplink| &uplink.name);
    let server = fields.source.map_or("on this host".into(), |source| format!("at {source}"));
    report(Status::Ok.of("ticket", format!("for {holder}, of the server {server}")));

    // The uplink comes first, since it is how an agent learns of a new broadcast key.
    let mut hearing = Hearing::new(fields);
    let mut is_airing = false;
    if let Some(access) = fields.uplink.as_ref().filter(|_| !args.listen_only) {
        let patience = args.reach.timeout.unwrap_or(UPLINK_PATIENCE);
        match uplink::call(ticket, access.address, patience).await {
            Ok(answer) => {
                hearing.add_key(answer.key_generation, answer.key);
                is_airing = answer.status.send_error.is_none();
                answer.findings(access.address).into_iter().for_each(&mut *report);
            }
            Err(finding) => report(finding),
        }
    }

    let interface = match Interface::for_ticket(fields, args.reach.interface.as_deref()) {
        Ok(interface) => interface,
        Err(error) => return report(Status::Broken.of("interface", error)),
    };
    report(diagnosis::interface(&interface));
    // Joining again would hide the very fault that is looked for.
    let options = ReceiverOptions { rejoin_after: Duration::MAX, ..ReceiverOptions::default() };
    let mut receiver = match Receiver::open_with(&interface, fields.groups, options) {
        Ok(receiver) => receiver,
        Err(error) => return report(Status::Broken.of("join", error)),
    };
    receiver.want_pages(true);
    let (reports, pages) = (fields.groups.reports(), fields.groups.pages());
    report(Status::Ok.of("join", format!("listening to {reports} and {pages}")));

    let duration = listen(&mut receiver, &mut hearing, args.duration).await;
    let setting = Setting {
        ticket: fields,
        interface: &interface,
        duration,
        is_airing,
        kernel_drops: receiver.stats().kernel_drops,
    };
    report(diagnosis::buffer(receiver.stats(), receiver.buffer_advice()));
    setting.diagnose(&hearing).into_iter().for_each(report);
}

/// Listens for `duration`, and returns how long that was. With none given, it waits out a silence that the server
/// has announced, twice over in case a datagram is lost.
async fn listen(
    receiver: &mut Receiver,
    hearing: &mut Hearing,
    duration: Option<Duration>,
) -> Duration {
    let started = Instant::now();
    let mut listened = Duration::ZERO;
    loop {
        let needed = duration.unwrap_or(USUAL_DURATION.max(2 * hearing.expected_silence()));
        if started.elapsed() >= needed {
            return needed.max(Duration::from_secs(listened.as_secs()));
        }
        if let Ok(datagrams) =
            timeout(needed.saturating_sub(started.elapsed()), receiver.recv()).await
        {
            datagrams.for_each(|datagram| hearing.add(datagram, bdisk_net::wall_micros()));
            listened = started.elapsed().min(needed);
        }
    }
}
