//! Choosing the network interface, which is never left to the routing table.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{fmt, io};

use if_addrs::IfAddr;

use crate::sys::{self, Link};
use crate::{Error, Groups, Ticket};

/// A network interface as it was when it was looked up. It displays with its addresses.
#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    name: String,
    link: Link,
    addresses: Vec<Address>,
}

impl Interface {
    /// The interface from which nothing leaves this host.
    pub fn loopback() -> Result<Self, Error> {
        Self::all()?.into_iter().find(Self::is_loopback).ok_or_else(|| {
            Error::failed("the loopback interface is down; on Linux, run `ip link set dev lo up`")
        })
    }

    /// The interface called `name`, which must be up.
    pub fn named(name: &str) -> Result<Self, Error> {
        match Self::look_up(name, &listing()?)? {
            Some(interface) if interface.link.up => Ok(interface),
            Some(_) => Err(Error::failed(format!(
                "interface {name} is down; bring it up (on Linux, `ip link set dev {name} up`)"
            ))),
            None => Err(choose(&format!("there is no interface called {name:?}"), &Self::all()?)),
        }
    }

    /// The interface on which the holder of `ticket` hears its server. The first rule that applies wins:
    ///
    /// 1. the one `named`;
    /// 2. loopback, if the ticket is for this host only;
    /// 3. the one that has the server's address;
    /// 4. the one whose subnet holds that address;
    /// 5. the one, loopback aside, that can multicast.
    ///
    /// Where a rule fits several, the error lists them: a wrong guess would look like a dead server.
    pub fn for_ticket(ticket: &Ticket, named: Option<&str>) -> Result<Self, Error> {
        let source = match (named, ticket.source) {
            (Some(name), _) => return Self::named(name),
            (None, None) => return Self::loopback(),
            (None, Some(source)) => source,
        };
        let all = Self::all()?;
        let rules: [&dyn Fn(&Self) -> bool; 3] = [
            &|it| it.addresses.iter().any(|address| address.ip == source),
            &|it| it.addresses.iter().any(|address| address.subnet_holds(source)),
            &|it| it.link.multicast && !it.link.loopback,
        ];
        for rule in rules {
            let mut fitting: Vec<Self> = all.iter().filter(|it| rule(it)).cloned().collect();
            match fitting.len() {
                0 => {}
                1 => return Ok(fitting.remove(0)),
                _ => {
                    return Err(choose(
                        &format!("several interfaces could lead to the server at {source}"),
                        &fitting,
                    ));
                }
            }
        }
        Err(choose(&format!("no interface seems to lead to the server at {source}"), &all))
    }

    /// Every interface that is up and has an address, in order of name.
    pub fn all() -> Result<Vec<Self>, Error> {
        let listed = listing()?;
        let names: BTreeSet<&str> = listed.iter().map(device_name).collect();
        let mut all = Vec::new();
        for name in names {
            all.extend(Self::look_up(name, &listed)?.filter(|interface| interface.link.up));
        }
        Ok(all)
    }

    fn look_up(name: &str, listed: &[if_addrs::Interface]) -> Result<Option<Self>, Error> {
        let entries = listed.iter().filter(|entry| device_name(entry) == name);
        let addresses = entries.map(|entry| Address::from(&entry.addr)).collect();
        let link = sys::link(name, listed).map_err(cannot_list)?;
        Ok(link.map(|link| Self { name: name.to_owned(), link, addresses }))
    }

    /// The name, such as `eth0`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The system's number for it, which changes when it is deleted and made again.
    pub fn index(&self) -> u32 {
        self.link.index
    }

    /// Whether what is sent here stays on this host.
    pub fn is_loopback(&self) -> bool {
        self.link.loopback
    }

    /// Whether the system marks it as able to multicast. Linux's loopback works without the mark.
    pub fn is_multicast(&self) -> bool {
        self.link.multicast
    }

    /// The largest IP packet that it carries, where the system tells.
    pub fn mtu(&self) -> Option<usize> {
        self.link.mtu
    }

    /// The unicast address on which a server that airs `groups` here listens.
    ///
    /// IPv6 link-local addresses do not count: their zone differs from host to host, so no ticket can name one.
    pub fn address_for(&self, groups: Groups) -> Result<IpAddr, Error> {
        let v4 = groups.reports().is_ipv4();
        let usable = |ip: &IpAddr| match ip {
            IpAddr::V4(_) => v4,
            IpAddr::V6(ip) => !v4 && !ip.is_unicast_link_local(),
        };
        self.addresses.iter().map(|address| address.ip).find(usable).ok_or_else(|| {
            let family = if v4 { "IPv4" } else { "global or unique local IPv6" };
            Error::bad_input(format!(
                "interface {self} has no {family} address, which group {groups} needs; \
                 give it one, or choose another --interface or --group"
            ))
        })
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<String> = self
            .addresses
            .iter()
            .map(|address| format!("{}/{}", address.ip, address.prefix_bits))
            .collect();
        if addresses.is_empty() {
            f.write_str(&self.name)
        } else {
            write!(f, "{} ({})", self.name, addresses.join(" "))
        }
    }
}

fn listing() -> Result<Vec<if_addrs::Interface>, Error> {
    if_addrs::get_if_addrs().map_err(cannot_list)
}

/// Linux lists an address that has a label under that label, such as `eth0:1`.
fn device_name(entry: &if_addrs::Interface) -> &str {
    match entry.name.split_once(':') {
        Some((device, _)) if cfg!(target_os = "linux") => device,
        _ => &entry.name,
    }
}

fn cannot_list(error: io::Error) -> Error {
    Error::failed(format!(
        "cannot list the network interfaces: {error}; a sandbox must allow netlink and Unix sockets"
    ))
}

fn choose(problem: &str, candidates: &[Interface]) -> Error {
    if candidates.is_empty() {
        return Error::bad_input(format!(
            "{problem}, and none is up with an address; bring one up"
        ));
    }
    let candidates: Vec<String> = candidates.iter().map(Interface::to_string).collect();
    Error::bad_input(format!("{problem}; choose with --interface from: {}", candidates.join(", ")))
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Address {
    ip: IpAddr,
    prefix_bits: u8,
}

impl Address {
    fn subnet_holds(&self, other: IpAddr) -> bool {
        let common_bits = match (self.ip, other) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            _ => return false,
        };
        common_bits >= u32::from(self.prefix_bits)
    }
}

impl From<&IfAddr> for Address {
    fn from(address: &IfAddr) -> Self {
        let prefix_bits = match address {
            IfAddr::V4(v4) => v4.prefixlen,
            IfAddr::V6(v6) => v6.prefixlen,
        };
        Self { ip: address.ip(), prefix_bits }
    }
}
