//! `bdisk trace replay`: the recorded datagrams, unchanged, back on the air. Agents verify them, so it need not.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_net::{Group, Groups, Interface, MAX_DATAGRAM_BYTES, Sender, Ticket};
use bdisk_text::units::{MAX_DURATION, format_duration, format_size, parse_rate};
use bdisk_trace::Datagram;
use bdisk_wire::block::{Header, Lane};

use super::input::{Trace, refuse, verifier, warn};
use super::listeners::Listeners;
use super::text;
use crate::output::Output;

/// Each takes a socket.
const MAX_CELLS: usize = 16;
/// How much of the time that a stall has cost may be made up for in one burst.
const BURST: Duration = Duration::from_millis(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A pcap or pcapng file, from `bdisk trace record` or tcpdump
    file: PathBuf,
    /// How many times the recorded pace, or `max` for flat out
    #[arg(long, value_name = "X", default_value = "1", value_parser = speed)]
    speed: f64,
    /// The most to send at any speed above 1
    #[arg(long, value_name = "R", default_value = "1gbit", value_parser = parse_rate)]
    max_rate: u64,
    /// The share of datagrams to leave out, such as 0.05 or 5%
    #[arg(long, value_name = "P", default_value = "0", value_parser = loss)]
    loss: f64,
    /// Chooses which are left out; the same seed loses the same
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// The group for reports; pages go to the next address [default: the recorded ones]
    #[arg(long, value_name = "ADDR:PORT")]
    group: Option<Groups>,
    /// The network interface to send on [default: loopback, wherever it was recorded]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// 1 reaches the local network, and each router takes one more [default: 1; on loopback 0]
    #[arg(long, value_name = "N", requires = "interface")]
    ttl: Option<u8>,
    /// Replay only this ticket's database [default: all that the trace holds]
    #[arg(long, value_name = "FILE")]
    ticket: Option<PathBuf>,
}

/// Flat out is an infinite speed.
fn speed(text: &str) -> anyhow::Result<f64> {
    let text = text.trim().to_ascii_lowercase();
    let factor =
        text.trim_end_matches('x').parse().ok().filter(|x: &f64| x.is_finite() && *x > 0.0);
    let flat_out = (text == "max").then_some(f64::INFINITY);
    factor.or(flat_out).context("write a number above zero, such as 0.5 or 10, or `max`")
}

fn loss(text: &str) -> anyhow::Result<f64> {
    let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |n| (n, 100.0));
    let share = number.trim().parse().ok().map(|number: f64| number / whole);
    share
        .filter(|p| (0.0..=1.0).contains(p))
        .context("write a share from 0 to 1, such as 0.05 or 5%")
}

pub(super) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let mut trace = Trace::open(&args.file)?;
    let ticket = args.ticket.as_deref().map(Ticket::load).transpose()?;
    let only = ticket.as_ref().map(verifier);
    let mut air = Air::new(&args)?;
    if args.speed < 1.0 {
        tracing::warn!(
            "agents measure ages on the recorded clock, which a slow replay lets fall behind; give them --max-age none"
        );
    }

    let mut losses = fastrand::Rng::with_seed(args.seed);
    let (mut left_out, mut unsendable) = (0_u64, 0_u64);
    let mut batch: Option<Batch> = None;
    while let Some(datagram) = trace.next_datagram()? {
        if only.as_ref().is_some_and(|only| only.peek(datagram.bytes).is_err()) {
            continue;
        }
        if losses.f64() < args.loss {
            left_out += 1;
        } else if let Some(batch) = batch.as_mut().filter(|batch| batch.continues_with(&datagram)) {
            batch.bytes.extend_from_slice(datagram.bytes);
            batch.header = datagram.header;
        } else if let Some(next) = Batch::new(&datagram, args.group) {
            batch.replace(next).map_or(Ok(()), |batch| air.send(&batch))?;
        } else {
            unsendable += 1;
        }
    }
    batch.map_or(Ok(()), |batch| air.send(&batch))?;
    trace.finish()?;
    if air.datagrams + left_out + unsendable == 0 {
        return Err(refuse(
            &args.file,
            "nothing in it is from the ticket's server; leave --ticket out",
        ));
    }
    if unsendable > 0 {
        warn(
            &args.file,
            format!("skipped {unsendable} datagrams whose size or group no server uses"),
        );
    }

    let Air { datagrams, bytes, started, .. } = air;
    if out.json {
        out.row(&serde_json::json!({
            "datagrams": datagrams,
            "bytes": bytes,
            "left_out": left_out,
            "duration_ms": started.elapsed().as_millis(),
        }))
    } else {
        let (size, took) = (format_size(bytes), format_duration(started.elapsed()));
        out.line(format_args!(
            "replayed {datagrams} datagrams ({size}) in {took}; left out {left_out}"
        ))
    }
}

/// Datagrams of one block that were captured together, and so can leave in one system call.
struct Batch {
    at: Duration,
    cell: Groups,
    /// The last datagram's.
    header: Header,
    datagram_len: usize,
    bytes: Vec<u8>,
}

impl Batch {
    fn new(datagram: &Datagram<'_>, cell: Option<Groups>) -> Option<Self> {
        let &Datagram { at, to, header, bytes } = datagram;
        let cell = cell.or_else(|| recorded_cell(to, header.lane))?;
        let batch = || Self { at, cell, header, datagram_len: bytes.len(), bytes: bytes.to_vec() };
        (bytes.len() <= MAX_DATAGRAM_BYTES).then(batch)
    }

    fn continues_with(&self, next: &Datagram<'_>) -> bool {
        next.header == Header { index: self.header.index + 1, ..self.header }
            && (next.at, next.bytes.len()) == (self.at, self.datagram_len)
    }
}

fn recorded_cell(to: SocketAddr, lane: Lane) -> Option<Groups> {
    let back = u8::from(lane == Lane::Pages);
    let reports: IpAddr = match to.ip() {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits().checked_sub(back.into())?).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits().checked_sub(back.into())?).into(),
    };
    Groups::new(SocketAddr::new(reports, to.port())).ok()
}

/// Sends batches when they are due.
struct Air<'a> {
    args: &'a Args,
    interface: Interface,
    senders: Vec<(Groups, Sender)>,
    listeners: Listeners,
    started: Instant,
    /// When `--max-rate` allows the next batch, counted from the start.
    free_at: Duration,
    datagrams: u64,
    bytes: u64,
}

impl<'a> Air<'a> {
    fn new(args: &'a Args) -> anyhow::Result<Self> {
        let interface =
            args.interface.as_deref().map_or_else(Interface::loopback, Interface::named)?;
        Ok(Self {
            args,
            interface,
            senders: Vec::new(),
            listeners: Listeners::default(),
            started: Instant::now(),
            free_at: Duration::ZERO,
            datagrams: 0,
            bytes: 0,
        })
    }

    fn send(&mut self, batch: &Batch) -> anyhow::Result<()> {
        let due = (batch.at.as_secs_f64() / self.args.speed).min(MAX_DURATION.as_secs_f64());
        let due = Duration::from_secs_f64(due).max(self.free_at);
        std::thread::sleep(due.saturating_sub(self.started.elapsed()));

        let group = if batch.header.lane == Lane::Pages { Group::Pages } else { Group::Reports };
        self.sender(batch)?.send(group, &batch.bytes, batch.datagram_len)?;
        let (datagrams, bytes) = (batch.bytes.len() / batch.datagram_len, batch.bytes.len());
        self.datagrams += datagrams as u64;
        self.bytes += bytes as u64;
        if self.args.speed > 1.0 {
            let airtime = Duration::from_secs_f64(8.0 * bytes as f64 / self.args.max_rate as f64);
            self.free_at = self.free_at.max(self.started.elapsed().saturating_sub(BURST)) + airtime;
            self.listeners.sent(batch.cell.reports(), datagrams, bytes);
        }
        Ok(())
    }

    fn sender(&mut self, batch: &Batch) -> anyhow::Result<&mut Sender> {
        let known = self.senders.iter().position(|(cell, _)| *cell == batch.cell);
        let index = known.unwrap_or(self.senders.len());
        if index == MAX_CELLS {
            let problem = format!("it has more than {MAX_CELLS} cells; give --ticket or --group");
            return Err(refuse(&self.args.file, problem));
        }
        if known.is_none() {
            let ttl = self.args.ttl.unwrap_or((!self.interface.is_loopback()).into());
            let sender = Sender::open(&self.interface, batch.cell, ttl.into(), batch.datagram_len)?;
            self.senders.push((batch.cell, sender));
            tracing::info!(
                "replaying to {} on {}, from {} on the server's clock; verifying is left to the agents",
                batch.cell,
                self.interface.name(),
                text::date(batch.header.sent_at.0)
            );
        }
        Ok(&mut self.senders[index].1)
    }
}
