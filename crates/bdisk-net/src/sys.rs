//! What neither the standard library nor `socket2` offers: a module a platform, and all of the `unsafe`.

#[cfg(target_os = "linux")]
pub(crate) use linux::*;
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::*;

/// What the system knows of an interface apart from its addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) up: bool,
    pub(crate) loopback: bool,
    pub(crate) multicast: bool,
    pub(crate) mtu: Option<usize>,
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod linux {
    use std::net::Ipv4Addr;
    use std::os::fd::AsRawFd;
    use std::os::unix::net::UnixDatagram;
    use std::time::Duration;
    use std::{io, mem};

    use libc::{c_int, socklen_t};
    use socket2::Socket;

    use super::Link;

    /// Time from an arbitrary start. Unlike `Instant`, it includes time spent suspended.
    pub(crate) fn uptime() -> Duration {
        // SAFETY: `timespec` is plain data, for which all zeros is a valid value.
        let mut time: libc::timespec = unsafe { mem::zeroed() };
        // SAFETY: `time` is valid to write. The call cannot fail on a kernel that Rust supports.
        unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    /// Looks an interface up, even one with no address.
    ///
    /// This asks the kernel because /sys/class/net may show another network namespace than ours.
    pub(crate) fn link(name: &str, _: &[if_addrs::Interface]) -> io::Result<Option<Link>> {
        if name.len() >= libc::IFNAMSIZ || name.contains(['\0', ':']) {
            return Ok(None);
        }
        let socket = UnixDatagram::unbound()?;
        let ask = |question| -> io::Result<_> {
            // SAFETY: `ifreq` is plain data, for which all zeros is a valid value.
            let mut request: libc::ifreq = unsafe { mem::zeroed() };
            for (to, from) in request.ifr_name.iter_mut().zip(name.bytes()) {
                *to = from as libc::c_char;
            }
            // SAFETY: each question below reads a terminated name from an `ifreq` and writes within it.
            check(unsafe {
                libc::ioctl(socket.as_raw_fd(), question as libc::Ioctl, &mut request)
            })?;
            Ok(request.ifr_ifru)
        };
        let describe = || -> io::Result<Link> {
            let (index, flags, mtu) =
                (ask(libc::SIOCGIFINDEX)?, ask(libc::SIOCGIFFLAGS)?, ask(libc::SIOCGIFMTU)?);
            // SAFETY: each union was zeroed, and is read as the integer that its question filled in.
            let (index, flags, mtu) =
                unsafe { (index.ifru_ifindex, flags.ifru_flags, mtu.ifru_mtu) };
            let has = |flag| c_int::from(flags) & flag != 0;
            Ok(Link {
                index: index as u32,
                up: has(libc::IFF_UP),
                loopback: has(libc::IFF_LOOPBACK),
                multicast: has(libc::IFF_MULTICAST),
                mtu: usize::try_from(mtu).ok(),
            })
        };
        match describe() {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            link => link.map(Some),
        }
    }

    /// Chooses the outgoing interface by index, since two interfaces may share an address.
    pub(crate) fn set_multicast_if_v4(
        socket: &Socket,
        index: u32,
        source: Ipv4Addr,
    ) -> io::Result<()> {
        let request = libc::ip_mreqn {
            imr_multiaddr: libc::in_addr { s_addr: 0 },
            imr_address: libc::in_addr { s_addr: source.to_bits().to_be() },
            imr_ifindex: index as c_int,
        };
        set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
    }

    /// How often the kernel has dropped what arrived for `socket`, modulo 2³².
    pub(crate) fn receive_drops(socket: &Socket) -> Option<u32> {
        const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
        let mut counters = [0u32; DROPS + 1];
        let mut len = size_of_val(&counters) as socklen_t;
        let to = counters.as_mut_ptr().cast();
        // SAFETY: the kernel writes at most `len` bytes, which is the size of `counters`.
        let status = unsafe {
            libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, to, &mut len)
        };
        check(status).ok().map(|()| counters[DROPS])
    }

    /// Turns UDP checksums off, which makes the kernel refuse offload as it does for some devices.
    #[cfg(test)]
    pub(crate) fn refuse_offload(socket: &Socket) -> io::Result<()> {
        set_option::<c_int>(socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, &1)
    }

    fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
        let (from, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as socklen_t);
        // SAFETY: the kernel reads at most `len` bytes, which is the size of `value`.
        check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, from, len) })
    }

    fn check(status: c_int) -> io::Result<()> {
        if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

#[cfg(not(target_os = "linux"))]
mod portable {
    use std::io;
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use socket2::Socket;

    use super::Link;

    /// Time from an arbitrary start. On macOS `Instant` stops during sleep, and this clock does not.
    #[cfg(target_vendor = "apple")]
    #[allow(unsafe_code)]
    pub(crate) fn uptime() -> Duration {
        // SAFETY: `timespec` is plain data, for which all zeros is a valid value.
        let mut time: libc::timespec = unsafe { std::mem::zeroed() };
        // SAFETY: `time` is valid to write. The call cannot fail on a release that Rust supports.
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_RAW, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    /// Time from an arbitrary start.
    #[cfg(not(target_vendor = "apple"))]
    pub(crate) fn uptime() -> Duration {
        use std::{sync::LazyLock, time::Instant};

        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    /// Infers what it can of an interface from the list of addresses.
    pub(crate) fn link(name: &str, listed: &[if_addrs::Interface]) -> io::Result<Option<Link>> {
        Ok(listed.iter().find(|entry| entry.name == name).and_then(|entry| {
            Some(Link {
                index: entry.index?,
                up: entry.is_oper_up(),
                loopback: entry.is_loopback(),
                multicast: !entry.is_p2p(),
                mtu: None,
            })
        }))
    }

    pub(crate) fn set_multicast_if_v4(socket: &Socket, _: u32, source: Ipv4Addr) -> io::Result<()> {
        socket.set_multicast_if_v4(&source)
    }

    /// Only Linux counts drops for each socket.
    pub(crate) fn receive_drops(_: &Socket) -> Option<u32> {
        None
    }
}
