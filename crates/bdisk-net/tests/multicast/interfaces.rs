//! Hosts with several interfaces.

use bdisk_net::Group::Reports;
use bdisk_net::{BroadcastKey, Error, Groups, Interface, Receiver, Secret, Sender, Ticket};

use crate::harness::*;

fn choice(source: Option<&str>, named: Option<&str>) -> Result<String, Error> {
    let ticket = Ticket {
        groups: Groups::default(),
        source: source.map(|ip| ip.parse().unwrap()),
        public_key: [0; 32],
        broadcast_key: BroadcastKey { generation: 0, secret: Secret::random() },
        uplink: None,
        other_cells: Vec::new(),
    };
    Interface::for_ticket(&ticket, named).map(|interface| interface.name().to_owned())
}

#[test]
fn sending_and_joining_use_the_chosen_interface_whatever_the_routes_say() {
    in_namespace(async {
        let groups = Groups::default();
        let [(near1, far1), (near2, far2)] = [cable(1).await, cable(2).await];
        ip("route add 224.0.0.0/4 dev near2");
        let mut receivers = [&near1, &far1, &far2].map(|it| Receiver::open(it, groups).unwrap());
        air(&mut sender(&Interface::loopback().unwrap(), groups), Reports, "loopback");
        for _ in 0..2 {
            air(&mut sender(&near1, groups), Reports, "one");
            air(&mut sender(&near2, groups), Reports, "two");
        }
        for (receiver, word) in receivers.iter_mut().zip(["one", "one", "two"]) {
            expect(receiver, &[word, word]).await;
        }
    });
}

#[test]
fn interfaces_with_the_same_address_are_told_apart() {
    in_namespace(async {
        let groups = Groups::default();
        let [(_, far1), (_, far2)] = [cable(1).await, cable(2).await];
        ip("address flush dev near2");
        ip("address add 10.0.1.1/24 dev near2");
        for (near, far) in [("near1", far1), ("near2", far2)] {
            let mut receiver = Receiver::open(&far, groups).unwrap();
            air(&mut sender(&Interface::named(near).unwrap(), groups), Reports, near);
            expect(&mut receiver, &[near]).await;
        }
    });
}

#[test]
fn ttl_0_stays_off_the_wire() {
    in_namespace(async {
        let (near, far) = cable(1).await;
        for groups in [Groups::default(), "[ff15::1]:7400".parse().unwrap()] {
            let mut remote = Receiver::open(&far, groups).unwrap();
            let mut confined = Sender::open(&near, groups, 0, 1400).unwrap();
            air(&mut confined, Reports, "ttl 0");
            air(&mut sender(&near, groups), Reports, "ttl 1");
            expect(&mut remote, &["ttl 1"]).await;

            let mut local = Receiver::open(&near, groups).unwrap();
            air(&mut confined, Reports, "ttl 0");
            expect(&mut local, &["ttl 0"]).await;
        }
    });
}

#[test]
fn the_ticket_chooses_where_the_choice_is_clear() {
    in_namespace(async {
        cable(1).await;
        assert_eq!(choice(Some("192.0.2.1"), None).unwrap(), "near1");
        cable(2).await;
        assert_eq!(choice(None, None).unwrap(), "lo");
        assert_eq!(choice(Some("10.0.2.9"), None).unwrap(), "near2");
        assert_eq!(choice(Some("fd00:1::9"), None).unwrap(), "near1");
        assert_eq!(choice(Some("10.0.2.9"), Some("far1")).unwrap(), "far1");

        ip("address add 10.0.1.2/24 dev near2 label near2:alias");
        assert_eq!(choice(Some("10.0.1.2"), None).unwrap(), "near2");
        ip("link set dev near2 multicast off");
        assert_eq!(choice(Some("192.0.2.1"), None).unwrap(), "near1");
        ip("link set dev near1 down");
        assert_eq!(choice(Some("10.0.1.9"), None).unwrap(), "near2");
    });
}

#[test]
fn an_ambiguous_choice_is_refused_with_the_candidates() {
    in_namespace(async {
        assert_says(
            choice(Some("192.0.2.1"), None).unwrap_err(),
            &["no interface", "lo (127.0.0.1/8"],
        );
        cable(1).await;
        cable(2).await;
        ip("address add 10.0.1.2/24 dev near2");
        for source in ["192.0.2.1", "10.0.1.9"] {
            let error = choice(Some(source), None).unwrap_err();
            assert!(error.is_bad_input());
            assert_says(
                error,
                &[source, "--interface from: near1 (10.0.1.1/24", "near2 (10.0.2.1/24"],
            );
        }
    });
}

#[test]
fn an_unusable_interface_is_explained() {
    in_namespace(async {
        let (_, far) = cable(1).await;
        for name in ["eth0", "", "near1\0", "near1:", "a-name-longer-than-the-kernel-allows"] {
            let error = Interface::named(name).unwrap_err();
            assert!(error.is_bad_input());
            assert_says(error, &["no interface called", "lo (", "near1 ("]);
        }
        assert_says(
            Sender::open(&far, Groups::default(), 1, 1400).unwrap_err(),
            &["far1 has no IPv4"],
        );
        ip("link set dev near1 down");
        assert_says(Interface::named("near1").unwrap_err(), &["ip link set dev near1 up"]);
        ip("link set dev lo down");
        assert_says(Interface::loopback().unwrap_err(), &["ip link set dev lo up"]);
    });
}

#[test]
fn datagrams_are_never_fragmented() {
    in_namespace(async {
        let (near, far) = cable(1).await;
        assert_eq!(near.mtu(), Some(1500));
        for (groups, fits) in [(Groups::default(), 1472), ("[ff15::1]:7400".parse().unwrap(), 1452)]
        {
            let error = Sender::open(&near, groups, 1, fits + 1).unwrap_err();
            assert!(error.is_bad_input());
            assert_says(error, &["MTU is 1500", &format!("{fits} bytes or less")]);

            let mut receiver = Receiver::open(&far, groups).unwrap();
            let mut sender = Sender::open(&near, groups, 1, fits).unwrap();
            for count in [1, 2] {
                let error =
                    sender.send(Reports, &vec![0; count * (fits + 1)], fits + 1).unwrap_err();
                assert_says(error, &["MTU is 1500"]);
            }
            sender.send(Reports, &vec![1; 2 * fits], fits).unwrap();
            assert_eq!(hear(&mut receiver, 2).await, vec![vec![1; fits]; 2]);
        }
    });
}

#[test]
fn impossible_sizes_and_ttls_are_refused() {
    let (loopback, groups) = (Interface::loopback().unwrap(), own_groups());
    for (ttl, datagram_bytes) in [(256, 1400), (0, 0), (0, 8953), (0, usize::MAX)] {
        assert!(Sender::open(&loopback, groups, ttl, datagram_bytes).unwrap_err().is_bad_input());
    }
    sender(&loopback, groups).send(Reports, b"x", 0).unwrap_err();
}
