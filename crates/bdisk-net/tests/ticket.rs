//! Tickets as the server writes them, and as people pass them on.

use std::fs;

use bdisk_net::{BroadcastKey, Cell, Groups, Secret, Ticket, UplinkAccess};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const GOLDEN: &str = include_str!("golden/version-1.ticket");

fn counting_from(first: u8) -> [u8; 32] {
    std::array::from_fn(|n| first + n as u8)
}

fn golden() -> Ticket {
    Ticket {
        groups: Groups::default(),
        source: Some([192, 0, 2, 10].into()),
        public_key: counting_from(0x10),
        broadcast_key: BroadcastKey { generation: 3, secret: Secret(counting_from(0xa0)) },
        uplink: Some(UplinkAccess {
            address: ([192, 0, 2, 10], 7401).into(),
            certificate_sha256: counting_from(0x40),
            name: "bidder".into(),
            token: Secret(counting_from(0xc0)),
        }),
        other_cells: Vec::new(),
    }
}

fn refusal(text: &str) -> String {
    let error = Ticket::parse(text).unwrap_err();
    assert!(error.is_bad_input());
    error.to_string()
}

/// Whether `text` has as much as 13 bytes in a row of either secret.
fn leaks(text: &str) -> bool {
    [0xa0, 0xc0]
        .into_iter()
        .any(|first| counting_from(first).windows(13).any(|part| text.contains(&hex::encode(part))))
}

#[test]
fn version_1_is_read() {
    assert_eq!(Ticket::parse(GOLDEN).unwrap(), golden());
}

#[test]
fn version_2_lists_other_cells() {
    let cell = |group: &str, source, host| Cell {
        groups: group.parse().unwrap(),
        source,
        uplink: ([192, 0, 2, host], 7401).into(),
    };
    let other_cells = vec![
        cell("239.255.74.3:7400", Some([192, 0, 2, 11].into()), 11),
        cell("239.255.74.5:7400", None, 12),
    ];
    let ticket = Ticket { other_cells, ..golden() };
    assert_eq!(Ticket::parse(include_str!("golden/version-2.ticket")).unwrap(), ticket);
    assert_eq!(Ticket::parse(&ticket.to_toml()).unwrap(), ticket);

    let [first, second, _] = &ticket.cells()[..] else { panic!("not three cells") };
    assert_eq!(*first, golden());
    assert!(first.to_toml().contains("version = 1"));
    assert_eq!(second.groups, ticket.other_cells[0].groups);
    assert_eq!(second.uplink.as_ref().unwrap().address.to_string(), "192.0.2.11:7401");
}

#[test]
fn a_local_listen_ticket_round_trips() {
    let ticket =
        Ticket { groups: "[ff15::1]:9".parse().unwrap(), source: None, uplink: None, ..golden() };
    assert_eq!(Ticket::parse(&ticket.to_toml()).unwrap(), ticket);
}

#[test]
fn a_ticket_survives_windows() {
    let text = format!("\u{feff}{}", golden().to_toml().replace('\n', "\r\n"));
    assert_eq!(Ticket::parse(&text).unwrap(), golden());
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [
        text.clone().into_bytes(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        fs::write(&file, bytes).unwrap();
        assert_eq!(Ticket::load(file.path()).unwrap(), golden());
    }
}

#[test]
fn a_newer_version_is_the_first_complaint() {
    let error = refusal("group = 5\nversion = 3\n[novelty]\n");
    assert!(error.contains("version is 3") && error.contains("upgrade"), "{error}");
}

#[test]
fn mistakes_are_named() {
    for (from, to, expected) in [
        ("version = 1", "", "`version = 1`"),
        ("source =", "sorce =", "line 4: unknown setting `sorce`"),
        ("239.255.74.1", "10.0.0.1", "cannot be the multicast group: its address is outside"),
        ("c0c1", "", "line 15: expected 64 hexadecimal digits"),
    ] {
        let error = refusal(&GOLDEN.replace(from, to));
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn errors_name_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("bidder.ticket");
    let absent = Ticket::load(&path).unwrap_err().to_string();
    assert!(absent.contains("bidder.ticket") && absent.contains("bdisk ticket issue"), "{absent}");
    fs::write(&path, "version = 1\nwhat").unwrap();
    let broken = Ticket::load(&path).unwrap_err().to_string();
    assert!(broken.contains("bidder.ticket, line 2"), "{broken}");
}

#[test]
fn no_damage_makes_an_error_show_a_secret() {
    assert!(leaks(GOLDEN) && !leaks(&format!("{:02x?}", golden()).replace(", ", "")));
    let token = hex::encode(counting_from(0xc0));
    for at in GOLDEN.find("version =").unwrap()..GOLDEN.len() {
        let (before, after) = GOLDEN.split_at(at);
        let insertions =
            ["", "\n", "\"", &token].map(|inserted| format!("{before}{inserted}{}", &after[1..]));
        for damaged in insertions.iter().map(String::as_str).chain([before]) {
            if let Err(error) = Ticket::parse(damaged) {
                assert!(!leaks(&format!("{error} {error:?}")), "{error}");
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_ticket_round_trips(name: Vec<char>, source: std::net::IpAddr, generation: u32, token: [u8; 32]) {
        let mut ticket = Ticket { source: Some(source), ..golden() };
        ticket.broadcast_key.generation = generation;
        let uplink = ticket.uplink.as_mut().unwrap();
        (uplink.name, uplink.token) = (String::from_iter(name), Secret(token));
        uplink.address.set_ip(source);
        prop_assert_eq!(Ticket::parse(&ticket.to_toml()).unwrap(), ticket);
    }
}
