//! From what was heard to its likely causes.

use std::net::SocketAddr;
use std::time::Duration;

use bdisk_net::{Interface, ReceiverStats, Ticket};
use bdisk_text::units::{format_duration, format_size};

use super::hearing::{Counts, Hearing, Loss};
use super::{Finding, Status};

/// From here on, repair and repeats no longer keep a replica fresh.
const CRIPPLING_LOSS_PERCENT: f64 = 30.0;
const NOTABLE_CLOCK_DIFFERENCE: Duration = Duration::from_secs(1);

const SNOOPING: &str = "a switch that does IGMP snooping (MLD for IPv6) stops forwarding a group unless the \
                        network has a querier: enable one, or turn snooping off";

pub(super) fn interface(interface: &Interface) -> Finding {
    if interface.is_multicast() || interface.is_loopback() {
        return Status::Ok.of("interface", interface);
    }
    let name = interface.name();
    Status::Warning.of("interface", format!("{interface} is not marked for multicast")).advise(
        format!("choose another with --interface, or run `ip link set dev {name} multicast on`"),
    )
}

pub(super) fn buffer(stats: ReceiverStats, advice: Option<String>) -> Finding {
    let (size, drops) = (format_size(stats.buffer_bytes as u64), stats.kernel_drops);
    let message = format!("{size} to receive into; kernel drops: {drops}");
    match advice {
        Some(advice) => Status::Warning.of("buffer", message).advise(advice),
        None if drops > 0 => Status::Warning
            .of("buffer", message)
            .advise("this host does not keep up: give it more CPU, or lower the server's rate"),
        None => Status::Ok.of("buffer", message),
    }
}

/// The circumstances of a hearing.
pub(super) struct Setting<'a> {
    pub(super) ticket: &'a Ticket,
    pub(super) interface: &'a Interface,
    pub(super) duration: Duration,
    /// Whether the server has said, on the uplink, that it is sending.
    pub(super) is_airing: bool,
    pub(super) kernel_drops: u64,
}

impl Setting<'_> {
    pub(super) fn diagnose(&self, hearing: &Hearing) -> Vec<Finding> {
        let counts = &hearing.counts;
        let Some(clock_difference_us) = hearing.clock_difference_us else {
            return strangers(counts, Status::Broken)
                .into_iter()
                .chain([self.silence(counts)])
                .collect();
        };
        let groups = self.ticket.groups;
        let mut findings = vec![
            self.group("reports", groups.reports(), counts.reports),
            self.group("pages", groups.pages(), counts.pages),
        ];
        if counts.no_key > 0 {
            let message = "the broadcast is encrypted with a key that the ticket does not have";
            let advice =
                "the key changes when a ticket is revoked: copy the server's new listen.ticket";
            findings.push(Status::Broken.of("key", message).advise(advice));
        }
        findings.extend(strangers(counts, Status::Warning));
        findings.extend(self.loss(hearing.loss()));
        findings.push(clock(clock_difference_us));
        findings
    }

    /// Nothing of the server's came on either group.
    fn silence(&self, counts: &Counts) -> Finding {
        let (name, waited) = (self.interface.name(), format_duration(self.duration));
        let mut finding =
            Status::Broken.of("reports", format!("nothing from the server on {name} in {waited}"));
        let others = counts.other_databases + counts.other_programs + counts.forged;
        let mut suspect = |applies: bool, advice: &str| {
            finding.advice.extend(applies.then(|| advice.to_owned()));
        };
        suspect(
            !self.is_airing,
            "is the server running, and with the --group that the ticket has?",
        );
        suspect(
            self.ticket.source.is_none() && !self.is_airing,
            "this ticket works only on the server's own host: for others, start the server with \
             --interface and copy its tickets again",
        );
        suspect(
            self.ticket.source.is_none() != self.interface.is_loopback(),
            &format!("the server does not seem to broadcast on {name}: leave --interface out"),
        );
        if others + counts.unsupported == 0 {
            let port = self.ticket.groups.reports().port();
            suspect(
                true,
                &format!("a firewall on this host must let in UDP port {port}, and IGMP"),
            );
        }
        if !self.interface.is_loopback() {
            suspect(true, SNOOPING);
            suspect(
                true,
                "the server's --ttl must be 1 for its own network, and 1 more for each router, which \
                 must route multicast",
            );
            suspect(
                self.ticket.groups.reports().is_ipv4() && filters_reverse_path(name),
                &format!(
                    "rp_filter is on, and drops the broadcast unless {name} has a route to the server: \
                     set net.ipv4.conf.all.rp_filter and net.ipv4.conf.{name}.rp_filter to 0"
                ),
            );
        }
        finding.advise("if the schedule is very slow, listen for longer with --duration")
    }

    /// One group, when at least one of the two was heard.
    fn group(&self, check: &'static str, group: SocketAddr, datagrams: u64) -> Finding {
        let waited = format_duration(self.duration);
        if datagrams > 0 {
            return Status::Ok.of(check, format!("{datagrams} signed datagrams in {waited}"));
        }
        Status::Broken
            .of(check, format!("{group} was silent for {waited}, though the other group was not"))
            .advise(format!("a firewall or a switch's filter must let {} through too", group.ip()))
            .advise(SNOOPING)
            .advise("a small MTU on the way stops only full datagrams: lower `datagram` in the schedule")
            .advise("if the schedule is very slow, listen for longer with --duration")
    }

    fn loss(&self, Loss { sent, lost }: Loss) -> Option<Finding> {
        let percent = (sent > 0).then(|| 100.0 * lost as f64 / sent as f64)?;
        let message = format!("{percent:.1}%: {lost} of {sent} datagrams, by their numbers");
        Some(if lost == 0 {
            Status::Ok.of("loss", message)
        } else if self.kernel_drops > 0 {
            Status::Warning
                .of("loss", message)
                .advise("this host dropped some itself: see `buffer`")
        } else {
            let is_crippling = percent >= CRIPPLING_LOSS_PERCENT;
            (if is_crippling { Status::Broken } else { Status::Warning })
                .of("loss", message)
                .advise("the network loses them: look for Wi-Fi, a slower link or a switch's storm control")
                .advise("lower `rate` or raise `redundancy` in the schedule")
        })
    }
}

/// Datagrams that are not the server's. They matter as much as `status` says.
fn strangers(counts: &Counts, status: Status) -> Vec<Finding> {
    let kinds = [
        (
            "database",
            counts.other_databases,
            "from another database",
            "either two servers share a --group, or the data directory was made anew and the ticket is from the old one",
        ),
        (
            "signature",
            counts.forged,
            "forged or damaged",
            "they name this database but lack its signature: check the ticket's public_key, then look for their sender",
        ),
        ("version", counts.unsupported, "in a newer format", "upgrade bdisk on this host"),
        (
            "group",
            counts.other_programs,
            "from another program",
            "give the server a --group of its own",
        ),
    ];
    let finding = |(check, count, what, advice)| {
        (count > 0).then(|| status.of(check, format!("{count} datagrams {what}")).advise(advice))
    };
    kinds.into_iter().filter_map(finding).collect()
}

fn clock(difference_us: i64) -> Finding {
    let difference = Duration::from_micros(difference_us.unsigned_abs());
    let side = if difference_us < 0 { "ahead of" } else { "behind" };
    let message =
        format!("the broadcast is {} {side} this host's clock", format_duration(difference));
    if difference < NOTABLE_CLOCK_DIFFERENCE {
        return Status::Ok.of("clock", message);
    }
    Status::Warning.of("clock", message).advise(
        "either a clock is wrong, which matters only to --max-clock-lag, or this is a recording",
    )
}

/// Linux applies the higher of the two settings.
fn filters_reverse_path(interface: &str) -> bool {
    ["all", interface].iter().any(|name| {
        std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"))
            .is_ok_and(|setting| setting.trim() != "0")
    })
}
