//! Datagrams into pcapng, one a packet, behind IP and UDP headers.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bdisk_wire::Time;
use etherparse::PacketBuilder;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use pcap_file::pcapng::{PcapNgBlock, PcapNgReader, PcapNgWriter};
use pcap_file::{DataLink, Endianness};

use crate::capture::BUFFER_BYTES;

const APPLICATION: &str = "bdisk trace record";
const SNAP_BYTES: u32 = 256 << 10;
/// A socket does not tell what the sender chose.
const TTL: u8 = 1;

/// Writes a trace. Its frames are raw IP, since a socket does not see the link layer.
pub struct Writer<W: Write> {
    file: PcapNgWriter<W>,
    packet: Vec<u8>,
}

impl<W: Write> Writer<W> {
    /// Starts a trace of what the named interface hears.
    pub fn new(output: W, interface: &str) -> io::Result<Self> {
        let application = format!("{APPLICATION} {}", env!("CARGO_PKG_VERSION"));
        let section = SectionHeaderBlock {
            endianness: Endianness::Little,
            options: vec![SectionHeaderOption::UserApplication(application.into())],
            ..SectionHeaderBlock::default()
        };
        let mut file =
            PcapNgWriter::with_section_header(output, section).map_err(io::Error::other)?;
        let mut description = InterfaceDescriptionBlock::new(DataLink::RAW, SNAP_BYTES);
        description.options.push(InterfaceDescriptionOption::IfName(interface.into()));
        put(&mut file, description)?;
        Ok(Self { file, packet: Vec::new() })
    }

    /// Appends a datagram that was heard at `at`.
    pub fn write(
        &mut self,
        at: Time,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) -> io::Result<()> {
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), TTL)
            }
            (from, to) => PacketBuilder::ipv6(ipv6_octets(from), ipv6_octets(to), TTL),
        };
        self.packet.clear();
        ip.udp(from.port(), to.port())
            .write_to_vec(&mut self.packet, datagram)
            .map_err(io::Error::other)?;
        let block = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: Duration::from_micros(at.0),
            original_len: self.packet.len() as u32,
            data: self.packet.as_slice().into(),
            options: Vec::new(),
        };
        put(&mut self.file, block)
    }

    /// Notes how many arrivals the kernel has dropped, so that readers can tell them from loss on the network.
    pub fn write_drops(&mut self, at: Time, drops: u64) -> io::Result<()> {
        let block = InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: Duration::from_micros(at.0),
            options: vec![InterfaceStatisticsOption::IsbOsDrop(drops)],
        };
        put(&mut self.file, block)
    }

    /// Where it writes to. Nothing is buffered on the way there.
    pub fn output(&mut self) -> &mut W {
        self.file.get_mut()
    }
}

fn put<'a>(file: &mut PcapNgWriter<impl Write>, block: impl PcapNgBlock<'a>) -> io::Result<()> {
    file.write_pcapng_block(block).map(drop).map_err(io::Error::other)
}

fn ipv6_octets(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// Whether a [`Writer`] made this file, and not some other capture tool.
pub fn is_recording(input: impl Read) -> bool {
    PcapNgReader::with_capacity(input, BUFFER_BYTES).is_ok_and(|reader| {
        reader.section().options.iter().any(|option| {
            matches!(option, SectionHeaderOption::UserApplication(name) if name.starts_with(APPLICATION))
        })
    })
}
