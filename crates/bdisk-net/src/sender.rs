//! The server's end of the broadcast.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use quinn_udp::{Transmit, UdpSocketState};
use socket2::{Domain, Protocol, Socket, Type};

use crate::{Error, Group, Groups, Interface, MAX_DATAGRAM_BYTES, membership, sys};

/// An offloaded batch crosses the kernel as one IP packet, which must stay under 64 KiB with its headers.
const MAX_BATCH_BYTES: usize = 65_000;
/// How long a send waits for room in the socket's buffer.
const SEND_TIMEOUT: Duration = Duration::from_millis(250);
/// How often failing sends look the interface up again.
const LOOK_UP_INTERVAL: Duration = Duration::from_millis(250);

/// Airs datagrams on one interface. It blocks, so give it a thread.
#[derive(Debug)]
pub struct Sender {
    socket: Socket,
    udp: UdpSocketState,
    interface: Interface,
    groups: Groups,
    ttl: u32,
    /// The most datagrams that one system call may carry: 1 without segmentation offload.
    max_segments: usize,
    next_look_up: Instant,
}

impl Sender {
    /// Prepares to send datagrams of `datagram_bytes` that cross fewer than `ttl` routers.
    pub fn open(
        interface: &Interface,
        groups: Groups,
        ttl: u32,
        datagram_bytes: usize,
    ) -> Result<Self, Error> {
        if ttl > 255 {
            return Err(Error::bad_input(format!(
                "a TTL of {ttl} is past the limit of 255; 1 reaches the local network, and each router takes one more"
            )));
        }
        let sender = Self::bind(interface, groups, ttl)?;
        sender.check_datagram_bytes(datagram_bytes)?;
        Ok(sender)
    }

    fn bind(interface: &Interface, groups: Groups, ttl: u32) -> Result<Self, Error> {
        let source = match groups.reports() {
            SocketAddr::V4(_) => interface.address_for(groups)?,
            // A new IPv6 address cannot be bound until it is known to be unique, so the kernel picks.
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let cannot_send = |error| {
            Error::failed(format!(
                "cannot send to {groups} on {interface}: {error}; check the interface and its addresses"
            ))
        };
        let socket = multicast_socket(interface, source, ttl).map_err(cannot_send)?;
        if source.is_ipv6() && interface.is_loopback() {
            check_loopback_route(interface, source, groups)?;
        }
        if ttl == 0 && !interface.is_loopback() {
            // Linux keeps TTL 0 off the wire only while the host is a member of the group.
            for group in [groups.reports(), groups.pages()] {
                membership::set(&socket, interface.index(), group.ip(), true)
                    .map_err(cannot_send)?;
            }
        }
        // This also forbids IP fragmentation, and makes the socket non-blocking, which we undo.
        let udp = UdpSocketState::new((&socket).into()).map_err(cannot_send)?;
        socket.set_nonblocking(false).map_err(cannot_send)?;
        socket.set_write_timeout(Some(SEND_TIMEOUT)).map_err(cannot_send)?;
        let max_segments = udp.max_gso_segments();
        Ok(Self {
            socket,
            udp,
            interface: interface.clone(),
            groups,
            ttl,
            max_segments,
            next_look_up: Instant::now(),
        })
    }

    /// Refuses a datagram size that does not fit the interface in one piece.
    pub fn check_datagram_bytes(&self, datagram_bytes: usize) -> Result<(), Error> {
        let header_bytes = if self.groups.reports().is_ipv4() { 20 + 8 } else { 40 + 8 };
        match self.interface.mtu() {
            Some(mtu) if mtu < header_bytes + datagram_bytes.min(MAX_DATAGRAM_BYTES) => {
                Err(Error::bad_input(format!(
                    "datagrams of {datagram_bytes} bytes do not fit {}, whose MTU is {mtu}; \
                 set `datagram` in the schedule to {} bytes or less, or raise the MTU",
                    self.interface.name(),
                    mtu.saturating_sub(header_bytes)
                )))
            }
            _ if !(1..=MAX_DATAGRAM_BYTES).contains(&datagram_bytes) => {
                Err(Error::bad_input(format!(
                    "a datagram cannot have {datagram_bytes} bytes; set a size from 1 to {MAX_DATAGRAM_BYTES}"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Sends `datagrams`, which lie back to back and have `datagram_len` bytes each.
    ///
    /// After an error some of them are lost, as they might be on the network, and the sender is still
    /// good to use: it recovers by itself once the interface does.
    pub fn send(
        &mut self,
        group: Group,
        mut datagrams: &[u8],
        datagram_len: usize,
    ) -> io::Result<()> {
        if datagrams.is_empty() {
            return Ok(());
        }
        if !(1..=MAX_DATAGRAM_BYTES).contains(&datagram_len) {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                format!("a datagram cannot have {datagram_len} bytes"),
            ));
        }
        let destination = self.groups.address(group);
        while !datagrams.is_empty() {
            let segments = self.max_segments.min(MAX_BATCH_BYTES / datagram_len);
            let (contents, rest) = datagrams.split_at(datagrams.len().min(segments * datagram_len));
            let segment_size = (contents.len() > datagram_len).then_some(datagram_len);
            let transmit =
                Transmit { destination, ecn: None, contents, segment_size, src_ip: None };
            match self.udp.try_send((&self.socket).into(), &transmit) {
                Ok(()) => datagrams = rest,
                Err(error) if segment_size.is_some() && self.is_offload_refusal(&error) => {
                    let interface = self.interface.name();
                    tracing::info!(
                        "{interface} refused segmentation offload ({error}); sending datagrams one by one"
                    );
                    self.max_segments = 1;
                }
                Err(_) if self.reopen_if_changed() => {}
                Err(error) => return Err(self.explain(destination, datagram_len, &error)),
            }
        }
        Ok(())
    }

    /// `quinn-udp` recognises Linux's refusals and lowers its limit. Windows calls the argument invalid.
    fn is_offload_refusal(&self, error: &io::Error) -> bool {
        self.udp.max_gso_segments() == 1 || error.kind() == ErrorKind::InvalidInput
    }

    /// Moves to a new socket if the interface's name now means something else, and says whether it did.
    fn reopen_if_changed(&mut self) -> bool {
        let now = Instant::now();
        if now < self.next_look_up {
            return false;
        }
        let changed =
            Interface::named(self.interface.name()).ok().filter(|found| *found != self.interface);
        let reopened =
            changed.and_then(|interface| Self::bind(&interface, self.groups, self.ttl).ok());
        let moved = reopened.is_some();
        if let Some(sender) = reopened {
            tracing::info!("the interface changed; now sending on {}", sender.interface);
            *self = sender;
        }
        self.next_look_up = now + LOOK_UP_INTERVAL;
        moved
    }

    fn explain(
        &self,
        destination: SocketAddr,
        datagram_len: usize,
        error: &io::Error,
    ) -> io::Error {
        let cause = match (error.kind(), self.check_datagram_bytes(datagram_len)) {
            (_, Err(too_large)) => too_large.to_string(),
            (ErrorKind::WouldBlock | ErrorKind::TimedOut, _) => {
                "the link does not keep up; lower the rate".to_owned()
            }
            _ => format!(
                "{error}; check that the interface is up and that the firewall lets multicast out"
            ),
        };
        io::Error::new(
            error.kind(),
            format!("cannot send to {destination} on {}: {cause}", self.interface.name()),
        )
    }
}

/// A socket whose multicast leaves by `interface` and is heard by agents on this host too.
fn multicast_socket(interface: &Interface, source: IpAddr, ttl: u32) -> io::Result<Socket> {
    let local = SocketAddr::new(source, 0);
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, Some(Protocol::UDP))?;
    match source {
        IpAddr::V4(source) => {
            sys::set_multicast_if_v4(&socket, interface.index(), source)?;
            socket.set_multicast_ttl_v4(ttl)?;
            socket.set_multicast_loop_v4(true)?;
        }
        IpAddr::V6(_) => {
            socket.set_only_v6(true)?;
            socket.set_multicast_if_v6(interface.index())?;
            socket.set_multicast_hops_v6(ttl)?;
            socket.set_multicast_loop_v6(true)?;
        }
    }
    socket.bind(&local.into())?;
    Ok(socket)
}

/// Linux gives loopback no route for IPv6 multicast. Connecting finds that out without sending anything.
fn check_loopback_route(loopback: &Interface, source: IpAddr, groups: Groups) -> Result<(), Error> {
    let probe = |group: SocketAddr| multicast_socket(loopback, source, 0)?.connect(&group.into());
    probe(groups.reports()).and_then(|()| probe(groups.pages())).map_err(|error| {
        let (name, reports, pages) = (loopback.name(), groups.reports().ip(), groups.pages().ip());
        Error::bad_input(format!(
            "IPv6 multicast to {groups} does not work on {name}: {error}; use an IPv4 --group or another --interface, \
             or on Linux run `ip -6 route add local {reports} dev {name}` and `ip -6 route add local {pages} dev {name}`"
        ))
    })
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use crate::{Receiver, random};

    #[tokio::test]
    async fn refused_offload_falls_back_without_losing_the_batch() {
        let loopback = Interface::loopback().unwrap();
        let [a, b] = random();
        let groups = Groups::new(([239, 201, a, b], 17_401).into()).unwrap();
        let mut receiver = Receiver::open(&loopback, groups).unwrap();
        let mut sender = Sender::open(&loopback, groups, 0, 100).unwrap();
        sys::refuse_offload(&sender.socket).unwrap();

        let sent: Vec<[u8; 100]> = (0..70).map(|n| [n; 100]).collect();
        sender.send(Group::Reports, sent.as_flattened(), 100).unwrap();
        assert_eq!(sender.max_segments, 1);

        let mut heard = Vec::new();
        while heard.len() < sent.len() {
            let batch = tokio::time::timeout(Duration::from_secs(30), receiver.recv()).await;
            heard.extend(batch.unwrap().map(<[u8]>::to_vec));
        }
        assert_eq!(heard, sent);
    }
}
