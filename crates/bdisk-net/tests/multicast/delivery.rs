//! Who hears what on a healthy network.

use std::net::UdpSocket;

use bdisk_net::Group::{Pages, Reports};
use bdisk_net::{Groups, Interface, MAX_DATAGRAM_BYTES, Receiver};

use crate::harness::*;

#[test]
fn batches_arrive_whole_and_in_order_on_loopback_with_ttl_0() {
    on_loopback(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), own_groups());
        let mut receiver = Receiver::open(&loopback, groups).unwrap();
        let mut sender = sender(&loopback, groups);
        // These pass the limits of one offloaded send in segments and in bytes.
        let batches = [(1, 1), (200, 10), (70, 1400), (10, MAX_DATAGRAM_BYTES)];
        for (count, len) in batches {
            let sent: Vec<Vec<u8>> = (0..count).map(|n| vec![n as u8; len]).collect();
            sender.send(Reports, &sent.concat(), len).unwrap();
            assert!(hear(&mut receiver, count).await == sent, "{count} datagrams of {len} bytes");
        }
        let stats = receiver.stats();
        assert_eq!((stats.datagrams, stats.bytes, stats.kernel_drops), (281, 189_521, 0));
    });
}

#[test]
fn receivers_share_a_host_and_each_chooses_whether_to_hear_pages() {
    on_loopback(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), own_groups());
        let mut receivers = [(); 8].map(|()| Receiver::open(&loopback, groups).unwrap());
        let mut sender = sender(&loopback, groups);
        for round in 0..3 {
            let wants_pages = |n: usize| (n + round).is_multiple_of(2);
            receivers
                .iter_mut()
                .enumerate()
                .for_each(|(n, receiver)| receiver.want_pages(wants_pages(n)));
            air(&mut sender, Pages, "page");
            air(&mut sender, Reports, "report");
            for (n, receiver) in receivers.iter_mut().enumerate() {
                expect(receiver, if wants_pages(n) { &["page", "report"] } else { &["report"] })
                    .await;
            }
        }
    });
}

#[test]
fn other_groups_on_the_same_port_are_not_heard() {
    on_loopback(async {
        let loopback = Interface::loopback().unwrap();
        let cells = [(own_groups(), "ours"), (own_groups(), "theirs")];
        let mut receivers = cells.map(|(groups, _)| Receiver::open(&loopback, groups).unwrap());
        for _ in 0..2 {
            cells
                .iter()
                .for_each(|(groups, word)| air(&mut sender(&loopback, *groups), Reports, word));
        }
        for (receiver, (_, word)) in receivers.iter_mut().zip(cells) {
            expect(receiver, &[word, word]).await;
        }
    });
}

#[test]
fn unicast_and_datagrams_of_impossible_sizes_are_not_heard() {
    in_namespace(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), Groups::default());
        let mut receiver = Receiver::open(&loopback, groups).unwrap();
        let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
        stranger.send_to(b"unicast", "127.0.0.1:7400").unwrap();
        for len in [0, MAX_DATAGRAM_BYTES + 1, 65_507, 3] {
            stranger.send_to(&vec![b'x'; len], groups.reports()).unwrap();
        }
        expect(&mut receiver, &["xxx"]).await;
    });
}

#[test]
fn a_port_that_is_not_shared_is_explained() {
    in_namespace(async {
        let _owner = UdpSocket::bind("127.0.0.1:7400").unwrap();
        let error = Receiver::open(&Interface::loopback().unwrap(), Groups::default()).unwrap_err();
        assert_says(error, &["239.255.74.1:7400", "another program"]);
    });
}

#[test]
fn a_backlog_does_not_starve_other_tasks() {
    on_loopback(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), own_groups());
        let mut receiver = Receiver::open(&loopback, groups).unwrap();
        sender(&loopback, groups).send(Reports, &[0; 2000], 1).unwrap();
        let mut heard = receiver.recv().await.count();
        let other = tokio::spawn(async {});
        while heard < 2000 {
            heard += receiver.recv().await.count();
        }
        assert!(other.is_finished());
    });
}
