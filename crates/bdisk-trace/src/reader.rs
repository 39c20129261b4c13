//! The datagrams of the broadcast in a capture file.

use std::io::Read;
use std::net::SocketAddr;
use std::time::Duration;

use bdisk_wire::Time;
use bdisk_wire::block::{Dropped, Header};

use crate::Error;
use crate::capture::{Capture, Record};
use crate::frame::{self, UnknownLink};
use crate::split::Splitter;

const VERSION_AT: usize = 2;

/// One datagram that looks like bdisk's. Nothing in it has been verified.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// When it was captured, counted from the trace's first datagram. It never goes back.
    pub at: Duration,
    /// The group that it was sent to.
    pub to: SocketAddr,
    /// Its header.
    pub header: Header,
    /// All of it, the header included.
    pub bytes: &'a [u8],
}

/// What was wrong with the part of a file that has been read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flaws {
    /// The file stops, or stops making sense, after this many packets.
    pub cut_after: Option<u64>,
    /// Packets of the broadcast of which the capture kept only the start.
    pub clipped: u64,
    /// Packets that the capturing host says it dropped.
    pub capture_drops: u64,
    /// The wire version of a datagram that this build cannot read.
    pub newer_version: Option<u8>,
    /// A kind of frame that this build cannot read, by its number in pcap.
    pub unknown_link: Option<u32>,
}

impl Flaws {
    /// A sentence for each flaw, to follow the file's name.
    pub fn warnings(&self) -> Vec<String> {
        let Self { cut_after, clipped, capture_drops, newer_version, unknown_link } = *self;
        let warnings = [
            cut_after.map(|packets| {
                format!("it is cut short or damaged after {packets} packets; read up to there")
            }),
            (clipped > 0).then(|| {
                format!("{clipped} packets were captured only in part; capture with `tcpdump -s 0`")
            }),
            (capture_drops > 0)
                .then(|| format!("the host that captured it dropped {capture_drops} packets")),
            newer_version.map(|version| {
                format!(
                    "it has datagrams in a newer format (wire version {version}); upgrade bdisk to read them"
                )
            }),
            unknown_link.map(|link| {
                format!(
                    "frames of link type {link} were skipped; capture Ethernet, Linux cooked or raw IP frames"
                )
            }),
        ];
        warnings.into_iter().flatten().collect()
    }
}

/// Reads pcap or pcapng from start to end, and passes over everything but the broadcast.
pub struct Reader<R: Read> {
    /// `None` once it has ended.
    capture: Option<Capture<R>>,
    splitter: Splitter,
    /// The UDP payload that is being split, and how much of it has been handed out.
    payload: Vec<u8>,
    taken: usize,
    is_clipped: bool,
    to: SocketAddr,
    started: Option<Time>,
    at: Duration,
    packets: u64,
    flaws: Flaws,
}

impl<R: Read> Reader<R> {
    /// Reads the file's header. It buffers by itself, and never seeks.
    pub fn new(input: R) -> Result<Self, Error> {
        Ok(Self {
            capture: Some(Capture::new(input)?),
            splitter: Splitter::default(),
            payload: Vec::new(),
            taken: 0,
            is_clipped: false,
            to: ([0; 4], 0).into(),
            started: None,
            at: Duration::ZERO,
            packets: 0,
            flaws: Flaws::default(),
        })
    }

    /// The next datagram; `None` at the end of the file, or where it is cut.
    pub fn next_datagram(&mut self) -> Result<Option<Datagram<'_>>, Error> {
        loop {
            let start = self.taken;
            if let Ok(header) = Header::parse(&self.payload[start..]) {
                self.taken += self.splitter.first_len(&header, &self.payload[start..]);
                if !(self.is_clipped && self.taken == self.payload.len()) {
                    let bytes = &self.payload[start..self.taken];
                    return Ok(Some(Datagram { at: self.at, to: self.to, header, bytes }));
                }
            }
            if !self.next_payload()? {
                return Ok(None);
            }
        }
    }

    /// What was wrong with the file so far.
    pub fn flaws(&self) -> &Flaws {
        &self.flaws
    }

    /// Moves on to the next packet of the broadcast, and says whether there is one.
    fn next_payload(&mut self) -> Result<bool, Error> {
        while let Some(capture) = &mut self.capture {
            let (at, link, frame) = match capture.next_record()? {
                Record::Packet { at, link, frame } => (Time(0) + at, link, frame),
                Record::Drops(drops) => {
                    self.flaws.capture_drops = self.flaws.capture_drops.max(drops);
                    continue;
                }
                Record::Other => continue,
                Record::End => break,
                Record::Cut => {
                    self.flaws.cut_after = Some(self.packets);
                    break;
                }
            };
            self.packets += 1;
            let udp = frame::udp(link, &frame).unwrap_or_else(|UnknownLink| {
                self.flaws.unknown_link = Some(link.into());
                None
            });
            let Some(udp) = udp.filter(|udp| udp.to.ip().is_multicast()) else { continue };
            match Header::parse(udp.payload) {
                Ok(_) => {
                    self.flaws.clipped += u64::from(udp.is_clipped);
                    self.at = self.at.max(at.since(*self.started.get_or_insert(at)));
                    udp.payload.clone_into(&mut self.payload);
                    (self.taken, self.to, self.is_clipped) = (0, udp.to, udp.is_clipped);
                    return Ok(true);
                }
                // The magic is short, and other protocols start with a random id.
                Err(Dropped::Unsupported) if udp.payload.len() >= Header::BYTES => {
                    self.flaws.newer_version = Some(udp.payload[VERSION_AT]);
                }
                Err(Dropped::Malformed) => self.flaws.clipped += u64::from(udp.is_clipped),
                Err(_) => {}
            }
        }
        self.capture = None;
        Ok(false)
    }
}
