//! The packets of a pcap or pcapng file.

use std::io::{self, Chain, Cursor, ErrorKind, Read};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption::{
    IsbIfDrop, IsbOsDrop,
};
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, INTERFACE_STATISTIC_BLOCK,
    SECTION_HEADER_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use crate::Error;

/// No record may be longer, whatever its length field says. Capture tools stop at a quarter of this.
pub(crate) const BUFFER_BYTES: usize = 1 << 20;
/// The parser keeps every interface description of a section, so a file of nothing else must end somewhere.
const INTERFACE_BYTES: usize = 256 << 10;
const BLOCK_FRAMING_BYTES: usize = 12;

/// The magic number, which was read to tell the formats apart, and then the rest.
type Input<R> = Chain<Cursor<[u8; 4]>, R>;

pub(crate) enum Capture<R: Read> {
    Pcap(PcapReader<Input<R>>),
    PcapNg { reader: PcapNgReader<Input<R>>, interface_bytes: usize },
}

pub(crate) enum Record<'a> {
    Packet {
        /// Since the Unix epoch.
        at: Duration,
        link: DataLink,
        frame: std::borrow::Cow<'a, [u8]>,
    },
    /// How many packets the capturing host has dropped so far.
    Drops(u64),
    Other,
    End,
    /// The file stops, or stops making sense, within a record.
    Cut,
}

impl<R: Read> Capture<R> {
    pub(crate) fn new(mut input: R) -> Result<Self, Error> {
        let mut magic = [0; 4];
        input
            .read_exact(&mut magic)
            .map_err(|error| failure(error).unwrap_or(Error::NotACapture))?;
        let input = Cursor::new(magic).chain(input);
        match magic {
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                let reader = PcapNgReader::with_capacity(input, BUFFER_BYTES)
                    .map_err(|error| pcapng_failure(error).unwrap_or(Error::BadHeader))?;
                check_version(reader.section().major_version)?;
                Ok(Self::PcapNg { reader, interface_bytes: 0 })
            }
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => {
                let reader = PcapReader::with_capacity(input, BUFFER_BYTES);
                reader.map(Self::Pcap).map_err(|e| pcap_failure(e).unwrap_or(Error::BadHeader))
            }
            [0x1f, 0x8b, _, _] | [0x28, 0xb5, 0x2f, 0xfd] => Err(Error::Compressed),
            _ => Err(Error::NotACapture),
        }
    }

    pub(crate) fn next_record(&mut self) -> Result<Record<'_>, Error> {
        match self {
            Self::Pcap(reader) => next_of_pcap(reader),
            Self::PcapNg { reader, interface_bytes } => next_of_pcapng(reader, interface_bytes),
        }
    }
}

fn next_of_pcap(reader: &mut PcapReader<impl Read>) -> Result<Record<'_>, Error> {
    let header = reader.header();
    // Raw, because the checked form refuses the joined batches that are longer than the file's snap length.
    let packet = match reader.next_raw_packet() {
        None => return Ok(Record::End),
        Some(Err(error)) => return pcap_failure(error).map_or(Ok(Record::Cut), Err),
        Some(Ok(packet)) => packet,
    };
    let fraction = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
    };
    let at = Duration::from_secs(packet.ts_sec.into()) + fraction;
    Ok(Record::Packet { at, link: header.datalink, frame: packet.data })
}

fn next_of_pcapng<'a>(
    reader: &'a mut PcapNgReader<impl Read>,
    interface_bytes: &mut usize,
) -> Result<Record<'a>, Error> {
    // Raw, so that an oddity in a kind of block that we have no use for does not end the trace.
    let (block, state) = match reader.next_raw_block() {
        None => return Ok(Record::End),
        Some(Err(error)) => return pcapng_failure(error).map_or(Ok(Record::Cut), Err),
        Some(Ok(next)) => next,
    };
    Ok(match block.type_ {
        SECTION_HEADER_BLOCK => {
            check_version(state.section().major_version)?;
            *interface_bytes = 0;
            Record::Other
        }
        INTERFACE_DESCRIPTION_BLOCK => {
            *interface_bytes += block.body.len() + BLOCK_FRAMING_BYTES;
            if *interface_bytes > INTERFACE_BYTES { Record::Cut } else { Record::Other }
        }
        ENHANCED_PACKET_BLOCK | INTERFACE_STATISTIC_BLOCK => match block.try_into_block(state) {
            Ok(Block::EnhancedPacket(packet)) => Record::Packet {
                at: packet.timestamp,
                // The parser has checked the index.
                link: state.interfaces()[packet.interface_id as usize].linktype,
                frame: packet.data,
            },
            Ok(Block::InterfaceStatistics(statistics)) => {
                let drops = statistics.options.iter().map(|option| match option {
                    IsbIfDrop(drops) | IsbOsDrop(drops) => *drops,
                    _ => 0,
                });
                Record::Drops(drops.fold(0, u64::saturating_add))
            }
            _ => Record::Cut,
        },
        _ => Record::Other,
    })
}

fn check_version(major: u16) -> Result<(), Error> {
    if major > 1 { Err(Error::NewerFile(major)) } else { Ok(()) }
}

/// The error if the system is at fault, and `None` if the file's content is.
fn failure(error: io::Error) -> Option<Error> {
    (error.kind() != ErrorKind::UnexpectedEof).then_some(Error::Io(error))
}

fn pcap_failure(error: PcapReadError) -> Option<Error> {
    if let PcapReadError::Io(error) = error { failure(error) } else { None }
}

fn pcapng_failure(error: PcapNgReadError) -> Option<Error> {
    if let PcapNgReadError::Io(error) = error { failure(error) } else { None }
}
