//! A server's signer without the server, and files as capture tools write them.

use std::net::SocketAddr;

use bdisk_trace::inspect::{Decoder, Event, Summarizer, Summary};
use bdisk_trace::{Flaws, Reader, ShardExtractor, Writer};
use bdisk_wire::air::{Content, Message, Page, Report, ReportedCommit, Row, Stamp, Value, Written};
use bdisk_wire::block::{Lane, Packer, Run, Shape, Signer, Verifier, public_key};
use bdisk_wire::{CommitId, Edge, Position, Time, Timestamp};
use etherparse::PacketBuilder;

pub(crate) const SEED: [u8; 32] = [7; 32];
pub(crate) const GROUP: [u8; 4] = [239, 255, 74, 1];
pub(crate) const RAW: u32 = 101;
const SHAPE: Shape = Shape { datagram_bytes: 600, redundancy_percent: 25 };

pub(crate) struct Air(pub(crate) Signer);

impl Air {
    pub(crate) fn new(signing_seed: [u8; 32]) -> Self {
        Self(Signer::new(&Run {
            signing_seed,
            protocol: 1,
            epoch: 1,
            number: 1,
            salt: [9; 8],
            ..Run::default()
        }))
    }

    /// The datagrams of the next block.
    pub(crate) fn block(&mut self, lane: Lane, messages: &[Message]) -> Vec<Vec<u8>> {
        let mut packer = Packer::new(self.0.shard_bytes(SHAPE));
        messages.iter().for_each(|message| packer.push(&message.encode()));
        let block = self.0.sign(lane, packer.take(24), SHAPE, Time(1), Position(0));
        block.bytes.chunks(block.datagram_len).map(<[u8]>::to_vec).collect()
    }

    /// A few blocks of each lane.
    pub(crate) fn sample(&mut self) -> Vec<Vec<u8>> {
        let blocks = [
            self.block(Lane::Reports, &[write(1, "a", Content::Value("1".into()))]),
            self.block(Lane::Pages, &[page(1, &[("a", 1, Some("1"))]), large("b", &[5; 1500])]),
            self.block(Lane::Repeats, &[write(1, "a", Content::Value("1".into()))]),
            self.block(Lane::Reports, &[write(2, "a", Content::Absent)]),
        ];
        blocks.concat()
    }
}

fn stamp(position: u64) -> Stamp {
    Stamp { position: Position(position), ..Stamp::default() }
}

/// The report of one write, whose timestamp is its position.
pub(crate) fn write(position: u64, key: &str, content: Content) -> Message {
    let commit = ReportedCommit {
        id: CommitId([position as u8; 12]),
        timestamp: Timestamp(position),
        reads: Vec::new(),
        precedes: Default::default(),
        writes: vec![Written { key: key.into(), previous: Timestamp::ZERO, content }],
    };
    Message::Report(Report { stamp: stamp(position), commits: vec![commit], ..Report::default() })
}

pub(crate) fn heartbeat(position: u64, rejected: &[CommitId]) -> Message {
    Message::Report(Report {
        stamp: stamp(position),
        rejected: rejected.to_vec(),
        ..Report::default()
    })
}

/// A page of the whole key space.
pub(crate) fn page(position: u64, rows: &[(&str, u64, Option<&str>)]) -> Message {
    let row = |&(key, version, value): &(&str, u64, Option<&str>)| Row {
        key: key.into(),
        version: Timestamp(version),
        value: value.map(Into::into),
    };
    Message::Page(Page {
        stamp: stamp(position),
        speed: 1,
        range: Some(Edge::start()..Edge::End),
        rows: rows.iter().map(row).collect(),
        ..Page::default()
    })
}

pub(crate) fn large(key: &str, value: &[u8]) -> Message {
    Message::Value(Value { key: key.into(), version: Timestamp(1), value: value.into() })
}

pub(crate) fn ipv4(to: [u8; 4], payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let headers = PacketBuilder::ipv4([127, 0, 0, 1], to, 1).udp(1, 7400);
    headers.write_to_vec(&mut packet, payload).unwrap();
    packet
}

/// A little-endian pcap file, a frame each millisecond.
pub(crate) fn pcap(link: u32, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link].map(u32::to_le_bytes).concat();
    for (frame, n) in frames.into_iter().zip(0..) {
        let len = frame.len() as u32;
        file.extend([1, n * 1000, len, len].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

/// What `record` writes, a datagram each millisecond.
pub(crate) fn recording(datagrams: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), "lo").unwrap();
    let (from, to) = (SocketAddr::from(([127, 0, 0, 1], 1)), SocketAddr::from((GROUP, 7400)));
    for (datagram, n) in datagrams.iter().zip(0..) {
        writer.write(Time(n * 1000), from, to, datagram).unwrap();
    }
    std::mem::take(writer.output())
}

pub(crate) fn read(file: &[u8]) -> (Vec<Vec<u8>>, Flaws) {
    let mut reader = Reader::new(file).unwrap();
    let mut datagrams = Vec::new();
    while let Some(datagram) = reader.next_datagram().unwrap() {
        datagrams.push(datagram.bytes.to_vec());
    }
    (datagrams, reader.flaws().clone())
}

pub(crate) fn verifying() -> ShardExtractor {
    ShardExtractor::verifying(Verifier::new(public_key(&SEED)))
}

/// Everything that can be had from a file, up to its first error.
pub(crate) fn inspect(file: &[u8], extractor: &mut ShardExtractor) -> (Summary, Vec<Event>) {
    let (mut decoder, mut summarizer, mut all) =
        (Decoder::default(), Summarizer::default(), Vec::new());
    let mut reader = Reader::new(file).ok();
    while let Some(Ok(Some(datagram))) = reader.as_mut().map(Reader::next_datagram) {
        if let Ok(shard) = extractor.open(&datagram) {
            let events = decoder.push(&shard);
            summarizer.add(&datagram, &events);
            all.extend(events);
        }
    }
    (summarizer.finish(&decoder), all)
}
