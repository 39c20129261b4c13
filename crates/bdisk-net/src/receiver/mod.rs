//! The agent's end of the broadcast.

mod batch;
mod socket;

use std::io::{self, ErrorKind};
use std::time::Duration;

use quinn_udp::{RecvMeta, UdpSocketState};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::{self, Instant};

use self::batch::Batch;
pub use self::batch::Datagrams;
use crate::{Error, Group, Groups, Interface, membership, sys};

/// How many datagrams a flood may deliver before other tasks get a turn.
const DATAGRAMS_PER_TURN: usize = 256;
/// How often a busy receiver looks for drops, or repeats a join that failed.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Keeps deadlines from overflowing.
const LONGEST_SILENCE: Duration = Duration::from_secs(86_400);
/// One lost heartbeat, or two, is no reason to join again.
const MISSED_HEARTBEATS: u32 = 3;
/// The pause after a failed read, so that a lasting failure does not spin.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

/// The settings of a [`Receiver`] that rarely need changing.
#[derive(Clone, Copy, Debug)]
pub struct ReceiverOptions {
    /// The kernel buffer to ask for: 4 MiB by default.
    pub buffer_bytes: usize,
    /// How long a silence lasts before the groups are joined again: 3 seconds by default.
    pub rejoin_after: Duration,
}

impl Default for ReceiverOptions {
    fn default() -> Self {
        Self { buffer_bytes: 4 << 20, rejoin_after: Duration::from_secs(3) }
    }
}

/// What a [`Receiver`] has met since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// Datagrams handed to the caller.
    pub datagrams: u64,
    /// Their payload in bytes.
    pub bytes: u64,
    /// Arrivals that the kernel dropped, mostly for want of buffer. Datagrams that receive offload had
    /// joined count once. Always 0 except on Linux.
    pub kernel_drops: u64,
    /// How often silence made it join its groups again.
    pub rejoins: u64,
    /// The kernel buffer that it was granted.
    pub buffer_bytes: usize,
    /// Whether that is less than it asked for; see [`Receiver::buffer_advice`].
    pub buffer_clamped: bool,
}

/// Hears one cell's groups on one interface, and nothing else.
#[derive(Debug)]
pub struct Receiver {
    socket: UdpSocket,
    udp: UdpSocketState,
    batch: Batch,
    interface: Interface,
    groups: Groups,
    options: ReceiverOptions,
    stats: ReceiverStats,
    wants_pages: bool,
    heartbeat: Option<Duration>,
    /// Whether the present silence has been logged.
    silent: bool,
    /// When it last heard something or joined.
    quiet_since: Instant,
    /// When to look for drops next; `None` once they have been logged.
    next_drop_check: Option<Instant>,
    /// When to try again to join the page group, if that failed.
    retry_pages_at: Option<Instant>,
    datagrams_this_turn: usize,
}

impl Receiver {
    /// Joins the report group. Call it within a Tokio runtime that has I/O and time enabled.
    pub fn open(interface: &Interface, groups: Groups) -> Result<Self, Error> {
        Self::open_with(interface, groups, ReceiverOptions::default())
    }

    /// Like [`open`](Self::open), with other settings than the default.
    pub fn open_with(
        interface: &Interface,
        groups: Groups,
        options: ReceiverOptions,
    ) -> Result<Self, Error> {
        Self::bind(interface, groups, options).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrInUse => "another program keeps that UDP port to itself: stop it, or give the server another --group",
                ErrorKind::PermissionDenied => "ports below 1024 need privileges: give the server another --group",
                _ => "check that the interface is up and has this version of IP enabled",
            };
            Error::failed(format!("cannot listen to {groups} on {interface}: {error}; {remedy}"))
        })
    }

    fn bind(interface: &Interface, groups: Groups, options: ReceiverOptions) -> io::Result<Self> {
        let socket = socket::bind(groups)?;
        let buffer_bytes = socket::size_buffer(&socket, options.buffer_bytes)?;
        let buffer_clamped = buffer_bytes < options.buffer_bytes;
        let udp = UdpSocketState::new((&socket).into())?;
        let now = Instant::now();
        let receiver = Self {
            socket: UdpSocket::from_std(socket.into())?,
            udp,
            batch: Batch::new(),
            interface: interface.clone(),
            groups,
            options,
            stats: ReceiverStats { buffer_bytes, buffer_clamped, ..ReceiverStats::default() },
            wants_pages: false,
            heartbeat: None,
            silent: false,
            quiet_since: now,
            next_drop_check: Some(now),
            retry_pages_at: None,
            datagrams_this_turn: 0,
        };
        receiver.set_membership(Group::Reports, true)?;
        Ok(receiver)
    }

    /// Joins or leaves the page group. It costs nothing when `want` is unchanged.
    ///
    /// Pages that were already waiting when it left are still delivered.
    pub fn want_pages(&mut self, want: bool) {
        if want != self.wants_pages {
            self.wants_pages = want;
            if let Err(error) = self.follow_want() {
                tracing::warn!(
                    "cannot join {} on {}: {error}; will keep trying",
                    self.groups.pages(),
                    self.interface
                );
            }
        }
    }

    /// Says how long the server is silent between heartbeats, if known, so that this does not pass for a fault.
    pub fn expect_heartbeat(&mut self, interval: Option<Duration>) {
        self.heartbeat = interval;
    }

    /// How long a silence lasts before the groups are joined again.
    fn tolerated_silence(&self) -> Duration {
        let missed = self.heartbeat.unwrap_or_default().saturating_mul(MISSED_HEARTBEATS);
        self.options.rejoin_after.max(missed).min(LONGEST_SILENCE)
    }

    /// Waits for datagrams. It is cancel-safe, and outlasts any fault of the network.
    pub async fn recv(&mut self) -> Datagrams<'_> {
        loop {
            if self.datagrams_this_turn >= DATAGRAMS_PER_TURN {
                self.datagrams_this_turn = 0;
                tokio::task::yield_now().await;
            }
            let rejoin_at = self.quiet_since + self.tolerated_silence();
            let read = match time::timeout_at(rejoin_at, self.socket.readable()).await {
                Ok(ready) => ready.and_then(|()| {
                    self.socket.try_io(Interest::READABLE, || {
                        self.batch.fill(&self.udp, &self.socket, |message| {
                            is_ours(message, self.groups, &self.interface)
                        })
                    })
                }),
                Err(_) => Err(ErrorKind::WouldBlock.into()),
            };
            let now = Instant::now();
            match read {
                Ok(discarded) => {
                    if self.count(discarded) > 0 {
                        self.heard(now);
                        return self.batch.datagrams();
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => {
                    tracing::debug!("cannot read from {}: {error}", self.groups);
                    time::sleep(ERROR_PAUSE).await;
                }
            }
            // This comes after the read, because it may have been the caller that was away.
            if now >= rejoin_at {
                self.break_silence(now);
            }
        }
    }

    /// The counters as of now. It makes one system call.
    pub fn stats(&self) -> ReceiverStats {
        let kernel_drops = sys::receive_drops(&SockRef::from(&self.socket)).map_or(0, u64::from);
        ReceiverStats { kernel_drops, ..self.stats }
    }

    /// If the kernel granted a smaller buffer than was asked for, says so and how to mend it.
    pub fn buffer_advice(&self) -> Option<String> {
        let (granted, wanted) = (self.stats.buffer_bytes, self.options.buffer_bytes);
        self.stats.buffer_clamped.then(|| {
            format!(
                "the receive buffer is limited to {} KiB of the {} KiB asked for; {} and start the agent again",
                granted / 1024,
                wanted / 1024,
                socket::buffer_remedy(wanted)
            )
        })
    }

    /// Accounts for a new batch, and returns how many datagrams it holds.
    fn count(&mut self, discarded: usize) -> usize {
        let (datagrams, bytes) = self
            .batch
            .datagrams()
            .fold((0, 0), |(count, bytes), datagram| (count + 1, bytes + datagram.len()));
        self.stats.datagrams += datagrams as u64;
        self.stats.bytes += bytes as u64;
        self.datagrams_this_turn += datagrams + discarded;
        datagrams
    }

    fn heard(&mut self, now: Instant) {
        self.quiet_since = now;
        if std::mem::take(&mut self.silent) {
            tracing::info!("hearing {} on {} again", self.groups, self.interface.name());
        }
        if self.retry_pages_at.is_some_and(|at| now >= at) && self.follow_want().is_ok() {
            tracing::info!("joined {} on {}", self.groups.pages(), self.interface.name());
        }
        if self.next_drop_check.is_some_and(|at| now >= at) {
            let dropped = self.stats().kernel_drops > 0;
            self.next_drop_check = (!dropped).then(|| now + CHECK_INTERVAL);
            if dropped {
                let advice = self.buffer_advice();
                let advice = advice
                    .as_deref()
                    .unwrap_or("this process did not keep up; give it more CPU or lower the rate");
                tracing::warn!("the kernel dropped datagrams for {}: {advice}", self.groups);
            }
        }
    }

    fn break_silence(&mut self, now: Instant) {
        let rejoined = self.rejoin();
        let quiet = now - std::mem::replace(&mut self.quiet_since, now);
        if !std::mem::replace(&mut self.silent, true) {
            let outcome = rejoined.map_or_else(
                |error| format!("cannot join again yet ({error})"),
                |()| "joined again".to_owned(),
            );
            tracing::warn!(
                "heard nothing from {} on {} for {quiet:.0?}; {outcome}. Is the server running, and on this network? \
                 If so, look for a firewall, or a switch that does IGMP snooping (MLD for IPv6) with no querier",
                self.groups,
                self.interface.name()
            );
        }
    }

    /// Leaves and joins, which tells a switch that has forgotten us, and follows an interface that was made again.
    fn rejoin(&mut self) -> Result<(), Error> {
        let interface = Interface::named(self.interface.name())?;
        // Leaving fails if we were no member, which is as good. It must be tried even on a deleted
        // interface, whose memberships count against the socket's limit.
        let _ = self.set_membership(Group::Reports, false);
        let _ = self.set_membership(Group::Pages, false);
        self.interface = interface;
        let joined = self.set_membership(Group::Reports, true).and_then(|()| self.follow_want());
        joined.map_err(|error| Error::failed(error.to_string()))?;
        self.stats.rejoins += 1;
        Ok(())
    }

    /// Makes membership of the page group what the caller wants. Only joining can fail.
    fn follow_want(&mut self) -> io::Result<()> {
        let changed = self.set_membership(Group::Pages, self.wants_pages);
        let failed = self.wants_pages && changed.is_err();
        self.retry_pages_at = failed.then(|| Instant::now() + CHECK_INTERVAL);
        if failed { changed } else { Ok(()) }
    }

    fn set_membership(&self, group: Group, member: bool) -> io::Result<()> {
        let group = self.groups.address(group).ip();
        membership::set(&SockRef::from(&self.socket), self.interface.index(), group, member)
    }
}

/// The kernel also delivers unicast to our port and, for IPv6, our groups from other interfaces.
fn is_ours(message: &RecvMeta, groups: Groups, interface: &Interface) -> bool {
    message.dst_ip.is_none_or(|to| to == groups.reports().ip() || to == groups.pages().ip())
        && message.interface_index.is_none_or(|index| index == interface.index())
}
