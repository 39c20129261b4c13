//! Silence, and interfaces that come and go.

use bdisk_net::Group::{Pages, Reports};
use bdisk_net::{Groups, Interface, Receiver};

use crate::harness::*;

async fn await_rejoins(receiver: &mut Receiver, count: u64) {
    let wanted = receiver.stats().rejoins + count;
    listen_until(receiver, |it| it.stats().rejoins >= wanted).await;
}

#[test]
fn each_silence_is_logged_once_and_rejoining_keeps_both_groups() {
    on_loopback(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), own_groups());
        let mut receiver = impatient(&loopback, groups);
        receiver.want_pages(true);
        for silences in 1..=2 {
            await_rejoins(&mut receiver, 3).await;
            assert_eq!(logged("IGMP snooping"), silences);
            sender(&loopback, groups).send(Pages, b"page", 4).unwrap();
            sender(&loopback, groups).send(Reports, b"report", 6).unwrap();
            expect(&mut receiver, &["page", "report"]).await;
        }
    });
}

#[test]
fn the_silence_between_slow_heartbeats_is_no_reason_to_rejoin() {
    on_loopback(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), own_groups());
        let [mut told, mut untold] = [(); 2].map(|()| impatient(&loopback, groups));
        told.expect_heartbeat(Some(std::time::Duration::from_secs(3600)));
        tokio::select! {
            _ = told.recv() => panic!("nothing was sent"),
            () = await_rejoins(&mut untold, 5) => {}
        }
        assert_eq!(told.stats().rejoins, 0);
    });
}

#[test]
fn a_switch_that_forgot_us_is_told_again() {
    in_namespace(async {
        // One membership report a join, so that no repeat of the first can be taken for a rejoin.
        sysctl("ipv4/igmp_qrv=1");
        let (near, _) = cable(1).await;
        ip("link add name switch up type bridge mcast_snooping 1");
        ip("link set dev far1 master switch");
        until(|| run("bridge link show").contains("state forwarding")).await;
        let knows_us = || run("bridge mdb show").contains("port far1 grp 239.255.74.1 ");

        let mut receiver = impatient(&near, Groups::default());
        until(knows_us).await;
        run("bridge mdb del dev switch port far1 grp 239.255.74.1");
        assert!(!knows_us());
        await_rejoins(&mut receiver, 1).await;
        until(knows_us).await;
    });
}

#[test]
fn both_ends_follow_an_interface_that_is_deleted_and_made_again() {
    in_namespace(async {
        // With no room to spare, a membership left behind on the old interface would block the new one.
        sysctl("ipv4/igmp_max_memberships=2");
        let (mut near, mut far) = cable(1).await;
        for groups in [Groups::default(), "[ff15::1]:7400".parse().unwrap()] {
            let (mut sender, mut receiver) = (sender(&near, groups), impatient(&far, groups));
            receiver.want_pages(true);

            ip("link delete dev near1");
            assert_says(
                sender.send(Reports, b"lost", 4).unwrap_err(),
                &[&groups.to_string(), "near1"],
            );
            let warnings = logged("no interface called");
            listen_until(&mut receiver, |_| logged("no interface called") > warnings).await;

            (near, far) = cable(1).await;
            await_rejoins(&mut receiver, 1).await;
            until(|| sender.send(Reports, b"report", 6).is_ok()).await;
            air(&mut sender, Pages, "page");
            expect(&mut receiver, &["report", "page"]).await;
        }
    });
}

#[test]
fn a_sender_follows_a_change_of_address() {
    in_namespace(async {
        let (near, far) = cable(1).await;
        let mut sender = sender(&near, Groups::default());
        let mut receiver = Receiver::open(&far, Groups::default()).unwrap();
        ip("address flush dev near1");
        ip("address add 10.0.1.77/24 dev near1");
        air(&mut sender, Reports, "renumbered");
        expect(&mut receiver, &["renumbered"]).await;
    });
}

#[test]
fn a_refused_join_of_the_page_group_is_repeated_while_reports_flow() {
    in_namespace(async {
        let (loopback, groups) = (Interface::loopback().unwrap(), Groups::default());
        let (mut sender, mut receiver) =
            (sender(&loopback, groups), Receiver::open(&loopback, groups).unwrap());
        sysctl("ipv4/igmp_max_memberships=1");
        receiver.want_pages(true);
        assert_eq!(logged("cannot join 239.255.74.2:7400"), 1);

        sysctl("ipv4/igmp_max_memberships=2");
        while logged("joined 239.255.74.2:7400") == 0 {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            air(&mut sender, Reports, "report");
            expect(&mut receiver, &["report"]).await;
        }
        air(&mut sender, Pages, "page");
        expect(&mut receiver, &["page"]).await;
    });
}
