//! `bdisk doctor`. Loss and partitions on a real network are in `tools/lan-test`.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};

use bdisk_net::{Groups, Ticket, UplinkAccess};
use serde_json::Value;

use crate::harness::{Cell, until};

/// The doctor's findings, and whether it failed.
struct Visit(Vec<Value>, bool);

impl Visit {
    fn to(cell: &Cell, flags: &[&str]) -> Self {
        let always = ["doctor", "--json", "--duration", "500ms", "--timeout", "2m"];
        Self::with_only(cell, &[&always, flags].concat())
    }

    fn with_only(cell: &Cell, args: &[&str]) -> Self {
        let run = cell.run(args);
        let rows = run.stdout.lines().map(|row| serde_json::from_str(row).unwrap());
        assert!(matches!(run.status, Some(0 | 1)), "{}", run.stderr);
        Self(rows.collect(), run.status == Some(1))
    }

    fn found(&self, check: &str, status: &str, phrase: &str) -> bool {
        let fits = |row: &Value| row["check"] == check && row["status"] == status;
        self.0.iter().any(|row| fits(row) && row.to_string().contains(phrase))
    }

    fn is_broken(&self, check: &str, phrase: &str) -> bool {
        self.1 && self.found(check, "broken", phrase)
    }
}

/// A visit with a ticket that was tampered with.
fn visit_with(cell: &Cell, flags: &[&str], change: impl FnOnce(&mut Ticket)) -> Visit {
    let mut ticket = Ticket::load(&cell.path("bdisk-data/admin.ticket")).unwrap();
    change(&mut ticket);
    fs::write(cell.path("changed.ticket"), ticket.to_toml()).unwrap();
    Visit::to(cell, &[&["--ticket", "changed.ticket"], flags].concat())
}

// A busy machine may keep the server off the air for a whole visit, so those that need to hear it are repeated.

#[test]
fn a_healthy_cell_passes_every_check() {
    let cell = Cell::start_with(&["--encrypt"]);
    let checks = ["ticket", "uplink", "interface", "join", "reports", "pages", "loss", "clock"];
    until(|| {
        let visit = Visit::to(&cell, &[]);
        !visit.1 && checks.iter().all(|check| visit.found(check, "ok", ""))
    });
}

#[test]
fn it_waits_out_the_silence_of_a_slow_schedule() {
    // One visit of the usual length could not hear both groups after the first broadcast.
    for schedule in ["heartbeat = '7s'", "min_cycle = '7s'"] {
        let mut cell = Cell::new();
        fs::write(cell.path("slow.toml"), schedule).unwrap();
        cell.serve(&["--schedule", "slow.toml"]);
        until(|| cell.status()["cycles"].as_u64() > Some(0));
        let visit = Visit::with_only(&cell, &["doctor", "--json", "--timeout", "2m"]);
        assert!(!visit.1, "{:?}", visit.0);
        assert!(visit.found("reports", "ok", "") && visit.found("pages", "ok", ""));
    }
}

#[test]
fn a_stopped_server_is_silent_and_unreachable() {
    let mut cell = Cell::start();
    cell.stop("TERM");
    let visit = Visit::to(&cell, &[]);
    assert!(visit.is_broken("reports", "is the server running"));
    assert!(visit.is_broken("uplink", "firewall"));
}

#[test]
fn it_tells_why_datagrams_are_of_no_use() {
    let cell = Cell::start_with(&["--encrypt"]);
    let visit = |change: fn(&mut Ticket)| visit_with(&cell, &["--listen-only"], change);
    until(|| visit(|ticket| ticket.public_key[0] ^= 1).is_broken("database", "another database"));
    until(|| visit(|ticket| ticket.public_key[9] ^= 1).is_broken("signature", "forged"));
    until(|| visit(|ticket| ticket.broadcast_key.generation += 1).is_broken("key", "encrypted"));
}

#[test]
fn it_notices_one_silent_group() {
    let cell = Cell::start();
    // One address too low: the ticket's page group is then the server's report group.
    let lower = |ticket: &mut Ticket| {
        let SocketAddr::V4(group) = ticket.groups.reports() else { panic!("not IPv4") };
        let address = Ipv4Addr::from_bits(group.ip().to_bits() - 1);
        ticket.groups = Groups::new((address, group.port()).into()).unwrap();
    };
    until(|| visit_with(&cell, &[], lower).is_broken("pages", "IGMP snooping"));
}

#[test]
fn it_tells_a_wrong_certificate_from_a_wrong_token() {
    let cell = Cell::start();
    let visit = |change: fn(&mut UplinkAccess)| {
        visit_with(&cell, &[], |ticket| change(ticket.uplink.as_mut().unwrap()))
    };
    assert!(visit(|uplink| uplink.certificate_sha256[0] ^= 1).is_broken("uplink", "certificate"));
    assert!(visit(|uplink| uplink.token.0[0] ^= 1).is_broken("uplink", "new ticket"));
}

#[test]
fn a_missing_ticket_or_interface_is_a_finding() {
    let cell = Cell::start();
    assert!(Visit::to(&cell, &["--ticket", "none.ticket"]).is_broken("ticket", "none.ticket"));
    assert!(Visit::to(&cell, &["--interface", "none0"]).is_broken("interface", "none0"));
}
