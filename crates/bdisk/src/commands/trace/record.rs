//! `bdisk trace record`: all that arrives on a cell's two groups, unverified and still encrypted.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, bail};
use bdisk_agent_driver::ticket_fields;
use bdisk_net::{Datagrams, Groups, Interface, Receiver, ReceiverOptions, now_micros};
use bdisk_text::units::format_size;
use bdisk_trace::Writer;
use bdisk_wire::Time;
use tokio::time::{self, MissedTickBehavior};

use super::input::{refuse, warn};
use crate::connect::{Reach, positive_duration};
use crate::output::Output;
use crate::runtime::stop_signal;

const CHUNK_BYTES: usize = 256 << 10;
/// Five seconds of 100mbit may wait for the disk. Then the socket's buffer fills, and the kernel counts drops.
const WAITING_CHUNKS: usize = 256;
/// The most that a recorder loses of a quiet broadcast when it is killed.
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to write. An earlier recording is replaced, and any other file is left alone
    file: PathBuf,
    /// Stop after this long [default: at SIGINT or SIGTERM]
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    reach: Reach,
}

pub(super) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let stop = stop_signal();
    let ticket = args.reach.ticket()?;
    let ticket = ticket_fields(&ticket);
    let interface = Interface::for_ticket(ticket, args.reach.interface.as_deref())?;
    let mut receiver = Receiver::open(&interface, ticket.groups)?;
    receiver.want_pages(true);
    let mut recording = Recording::start(create(&args.file)?, &interface, ticket.groups)?;
    let (groups, path) = (ticket.groups, args.file.display());
    tracing::info!("recording {groups} on {} to {path}", interface.name());

    let listened = listen(&mut receiver, &mut recording, &args, stop).await;
    let stats = receiver.stats();
    // The thread that writes knows best why it stopped.
    recording.finish(stats.kernel_drops).and(listened).with_context(|| {
        format!("cannot write to {path}; what was written before can still be read")
    })?;
    if stats.datagrams == 0 {
        bail!(
            "heard nothing from {groups} on {}; check that the server runs, or ask `bdisk doctor`",
            interface.name()
        );
    }
    if stats.kernel_drops > 0 {
        let advice = receiver.buffer_advice();
        let advice = advice.as_deref().unwrap_or("give the recorder more CPU or a faster disk");
        warn(&args.file, format!("the kernel dropped {} packets; {advice}", stats.kernel_drops));
    }
    if out.json {
        out.row(&serde_json::json!({
            "datagrams": stats.datagrams,
            "bytes": stats.bytes,
            "kernel_drops": stats.kernel_drops,
        }))
    } else {
        out.line(format_args!(
            "recorded {} datagrams ({}) to {path}; the kernel dropped {}",
            stats.datagrams,
            format_size(stats.bytes),
            stats.kernel_drops
        ))
    }
}

fn create(path: &Path) -> anyhow::Result<File> {
    let is_replaceable = |file: std::fs::Metadata| {
        file.is_file() && (file.len() == 0 || File::open(path).is_ok_and(bdisk_trace::is_recording))
    };
    if path.metadata().is_ok_and(|file| !is_replaceable(file)) {
        return Err(refuse(
            path,
            "it exists, and is not a trace that bdisk recorded; remove it, or choose another name",
        ));
    }
    File::create(path).map_err(|error| refuse(path, format!("cannot create it: {error}")))
}

async fn listen(
    receiver: &mut Receiver,
    recording: &mut Recording,
    args: &Args,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut stop = pin!(time::timeout(args.duration.unwrap_or(Duration::MAX), stop));
    let mut give_up = pin!(time::sleep(args.reach.timeout.unwrap_or(Duration::MAX)));
    let mut flush = time::interval(FLUSH_INTERVAL);
    flush.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut has_heard = false;
    loop {
        tokio::select! {
            datagrams = receiver.recv() => {
                has_heard = true;
                recording.add(datagrams)?;
            }
            _ = flush.tick() => recording.flush()?,
            () = &mut give_up, if !has_heard => break,
            _ = &mut stop => break,
        }
    }
    // What a server aired just before it stopped may still be in the socket, which holds at most this much.
    let enough = receiver.stats().bytes + 2 * ReceiverOptions::default().buffer_bytes as u64;
    while receiver.stats().bytes < enough {
        tokio::select! {
            biased;
            datagrams = receiver.recv() => recording.add(datagrams)?,
            () = two_turns() => break,
        }
    }
    Ok(())
}

/// Outlasts the turn that a busy receiver gives to other tasks, so it ends first only if the socket is empty.
async fn two_turns() {
    tokio::task::yield_now().await;
    tokio::task::yield_now().await;
}

/// A trace whose bytes a thread of its own writes, so that a slow disk does not hold up the socket.
struct Recording {
    writer: Writer<Vec<u8>>,
    groups: Groups,
    chunks: SyncSender<Vec<u8>>,
    disk: JoinHandle<io::Result<()>>,
}

impl Recording {
    fn start(mut file: File, interface: &Interface, groups: Groups) -> io::Result<Self> {
        let (chunks, waiting) = mpsc::sync_channel::<Vec<u8>>(WAITING_CHUNKS);
        let disk = thread::Builder::new().name("trace".into()).spawn(move || {
            waiting.iter().try_for_each(|chunk| file.write_all(&chunk))?;
            file.sync_all()
        })?;
        Ok(Self { writer: Writer::new(Vec::new(), interface.name())?, groups, chunks, disk })
    }

    fn add(&mut self, datagrams: Datagrams<'_>) -> io::Result<()> {
        let (now, reports) = (Time(now_micros()), self.groups.reports());
        for (from, group, datagram) in datagrams.addressed() {
            let to = (group.unwrap_or(reports.ip()), reports.port()).into();
            self.writer.write(now, from, to, datagram)?;
        }
        if self.writer.output().len() >= CHUNK_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        let chunk = std::mem::take(self.writer.output());
        self.chunks.send(chunk).map_err(|_| ErrorKind::BrokenPipe.into())
    }

    fn finish(mut self, drops: u64) -> io::Result<()> {
        let flushed =
            self.writer.write_drops(Time(now_micros()), drops).and_then(|()| self.flush());
        drop(self.chunks);
        self.disk.join().expect("writing does not panic").and(flushed)
    }
}
