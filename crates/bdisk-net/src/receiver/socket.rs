//! The receiving socket's options, which differ from platform to platform.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

use crate::Groups;

/// Binds the groups' port, which other sockets may share.
///
/// Both groups arrive on one socket so that reports and pages stay in the order in which they were
/// aired. That takes the wildcard address, so the receiver has to discard unicast itself.
pub(super) fn bind(groups: Groups) -> io::Result<Socket> {
    let group = groups.reports();
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, Some(Protocol::UDP))?;
    socket.set_reuse_address(true)?;
    #[cfg(any(
        target_vendor = "apple",
        target_os = "freebsd",
        target_os = "netbsd",
        target_os = "openbsd"
    ))]
    socket.set_reuse_port(true)?;
    // By default Linux delivers every group that any socket on the host has joined. Where it cannot be told
    // otherwise (IPv6 before 4.20), the receiver discards the surplus.
    #[cfg(target_os = "linux")]
    let _ = if group.is_ipv4() {
        socket.set_multicast_all_v4(false)
    } else {
        socket.set_multicast_all_v6(false)
    };
    let wildcard: IpAddr = if group.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        socket.set_only_v6(true)?;
        Ipv6Addr::UNSPECIFIED.into()
    };
    socket.bind(&SocketAddr::new(wildcard, group.port()).into())?;
    Ok(socket)
}

/// Asks for a receive buffer of `wanted_bytes`, and returns the size granted.
pub(super) fn size_buffer(socket: &Socket, wanted_bytes: usize) -> io::Result<usize> {
    // Linux clamps a size past its limit without a word; macOS and the BSDs refuse it.
    let mut bytes = wanted_bytes.min(i32::MAX as usize);
    while socket.set_recv_buffer_size(bytes).is_err() && bytes > 0 {
        bytes /= 2;
    }
    // Linux reports twice the size, the other half being for its bookkeeping.
    Ok(socket.recv_buffer_size()? / if cfg!(target_os = "linux") { 2 } else { 1 })
}

/// How to let a socket have a receive buffer of `bytes`.
pub(super) fn buffer_remedy(bytes: usize) -> String {
    if cfg!(target_os = "linux") {
        format!("run `sysctl -w net.core.rmem_max={bytes}`")
    } else if cfg!(unix) {
        // This limit includes the bookkeeping.
        format!("run `sysctl -w kern.ipc.maxsockbuf={}`", bytes.saturating_mul(2))
    } else {
        "raise the system's limit on socket buffers".to_owned()
    }
}
