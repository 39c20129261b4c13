//! The UDP payload of a captured frame.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_file::DataLink;

pub(crate) struct Udp<'a> {
    pub(crate) to: SocketAddr,
    pub(crate) payload: &'a [u8],
    /// Whether the capture kept only the start of the payload.
    pub(crate) is_clipped: bool,
}

pub(crate) struct UnknownLink;

/// `None` for other traffic. Checksums are not checked: offload leaves them unset in a capture.
pub(crate) fn udp(link: DataLink, frame: &[u8]) -> Result<Option<Udp<'_>>, UnknownLink> {
    let packet = match link {
        DataLink::ETHERNET => LaxSlicedPacket::from_ethernet(frame).ok(),
        DataLink::LINUX_SLL => cooked(frame, 14, 16),
        DataLink::LINUX_SLL2 => cooked(frame, 0, 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => LaxSlicedPacket::from_ip(frame).ok(),
        // The loopback of macOS and the BSDs puts the address family first.
        DataLink::NULL | DataLink::LOOP => {
            frame.get(4..).and_then(|packet| LaxSlicedPacket::from_ip(packet).ok())
        }
        _ => return Err(UnknownLink),
    };
    Ok(packet.and_then(|packet| {
        let ip: IpAddr = match packet.net? {
            LaxNetSlice::Ipv4(ip) => ip.header().destination_addr().into(),
            LaxNetSlice::Ipv6(ip) => ip.header().destination_addr().into(),
            LaxNetSlice::Arp(_) => return None,
        };
        let TransportSlice::Udp(udp) = packet.transport? else { return None };
        Some(Udp {
            to: SocketAddr::new(ip, udp.destination_port()),
            payload: udp.payload(),
            is_clipped: usize::from(udp.length()) > udp.slice().len(),
        })
    }))
}

/// A Linux cooked frame, as `tcpdump -i any` writes them.
fn cooked(frame: &[u8], type_at: usize, header_bytes: usize) -> Option<LaxSlicedPacket<'_>> {
    let (header, payload) = frame.split_at_checked(header_bytes)?;
    let ether_type = u16::from_be_bytes([header[type_at], header[type_at + 1]]);
    Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), payload))
}
