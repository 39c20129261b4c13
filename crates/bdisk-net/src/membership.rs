//! Joining and leaving groups. The interface goes by index, so it needs no address.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use socket2::Socket;

/// Makes `socket` a member of `group` on the interface numbered `index`, or no longer one.
pub(crate) fn set(socket: &Socket, index: u32, group: IpAddr, member: bool) -> io::Result<()> {
    match (group, member) {
        (IpAddr::V4(group), _) => set_v4(socket, index, group, member),
        (IpAddr::V6(group), true) => socket.join_multicast_v6(&group, index),
        (IpAddr::V6(group), false) => socket.leave_multicast_v6(&group, index),
    }
}

#[cfg(target_os = "linux")]
fn set_v4(socket: &Socket, index: u32, group: Ipv4Addr, member: bool) -> io::Result<()> {
    let on = socket2::InterfaceIndexOrAddress::Index(index);
    if member {
        socket.join_multicast_v4_n(&group, &on)
    } else {
        socket.leave_multicast_v4_n(&group, &on)
    }
}

/// The request has no field for an index on macOS and Windows, which read an address in 0.0.0.0/8 as one.
#[cfg(not(target_os = "linux"))]
fn set_v4(socket: &Socket, index: u32, group: Ipv4Addr, member: bool) -> io::Result<()> {
    let on = Ipv4Addr::from_bits(index);
    if member {
        socket.join_multicast_v4(&group, &on)
    } else {
        socket.leave_multicast_v4(&group, &on)
    }
}
