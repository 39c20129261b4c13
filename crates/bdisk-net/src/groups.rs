//! The pair of multicast groups that a cell uses.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::Error;

/// One of a cell's two groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Every agent listens here all the time.
    Reports,
    /// An agent listens here only while it lacks something.
    Pages,
}

/// The report group, and the page group at the next address and the same port.
///
/// It is written as the report group alone: `239.255.74.1:7400` or `[ff15::7401]:7400`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Groups {
    reports: SocketAddr,
    pages: SocketAddr,
}

impl Groups {
    /// The groups that start at `reports`.
    pub fn new(reports: SocketAddr) -> Result<Self, Error> {
        if !reports.ip().is_multicast() {
            return Err(refuse(reports, "its address is outside 224.0.0.0/4 and ff00::/8"));
        }
        if reports.port() == 0 {
            return Err(refuse(reports, "agents need a port other than 0"));
        }
        if matches!(reports, SocketAddr::V6(v6) if v6.scope_id() != 0) {
            return Err(refuse(reports, "the interface is chosen by --interface, not by a % zone"));
        }
        let next: IpAddr = match reports.ip() {
            IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits().wrapping_add(1)).into(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits().wrapping_add(1)).into(),
        };
        if !next.is_multicast() {
            return Err(refuse(reports, "pages use the next address, which is not multicast"));
        }
        Ok(Self { reports, pages: SocketAddr::new(next, reports.port()) })
    }

    /// Where reports go.
    pub fn reports(&self) -> SocketAddr {
        self.reports
    }

    /// Where pages go.
    pub fn pages(&self) -> SocketAddr {
        self.pages
    }

    pub(crate) fn address(&self, group: Group) -> SocketAddr {
        match group {
            Group::Reports => self.reports,
            Group::Pages => self.pages,
        }
    }
}

fn refuse(group: impl fmt::Display, why: &str) -> Error {
    Error::bad_input(format!(
        "`{group}` cannot be the multicast group: {why}; write one such as {} or [ff15::7401]:7400",
        Groups::default()
    ))
}

impl Default for Groups {
    fn default() -> Self {
        Self { reports: ([239, 255, 74, 1], 7400).into(), pages: ([239, 255, 74, 2], 7400).into() }
    }
}

impl FromStr for Groups {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::new(
            text.trim()
                .parse()
                .map_err(|_| refuse(text.escape_debug(), "it is not ADDRESS:PORT"))?,
        )
    }
}

impl fmt::Display for Groups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reports.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_use_the_next_address() {
        for (reports, pages) in
            [("239.1.2.255:9", "239.1.3.0:9"), ("[ff15::ffff]:9", "[ff15::1:0]:9")]
        {
            let groups: Groups = reports.parse().unwrap();
            assert_eq!(groups.to_string(), reports);
            assert_eq!(groups.pages().to_string(), pages);
        }
        assert_eq!(Groups::default(), "239.255.74.1:7400".parse().unwrap());
    }

    #[test]
    fn unusable_groups_are_refused_with_the_reason() {
        for (text, reason) in [
            ("239.255.74.1", "ADDRESS:PORT"),
            ("192.0.2.1:7400", "224.0.0.0/4"),
            ("239.255.74.1:0", "other than 0"),
            ("[ff12::1%2]:7400", "--interface"),
            ("239.255.255.255:7400", "next address"),
            ("[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff]:7400", "next address"),
        ] {
            let error = text.parse::<Groups>().unwrap_err();
            assert!(error.is_bad_input() && error.to_string().contains(reason), "{error}");
        }
    }
}
