//! Socket buffers that are too small, or full.

use std::fs;
use std::io::ErrorKind;

use bdisk_net::Group::Reports;
use bdisk_net::{Groups, Interface, Receiver, ReceiverOptions};

use crate::harness::*;

fn with_buffer(groups: Groups, buffer_bytes: usize) -> Receiver {
    let options = ReceiverOptions { buffer_bytes, ..Default::default() };
    Receiver::open_with(&Interface::loopback().unwrap(), groups, options).unwrap()
}

#[test]
fn a_clamped_buffer_is_reported_with_its_sysctl() {
    on_loopback(async {
        let clamped = with_buffer(own_groups(), i32::MAX as usize);
        assert!(clamped.stats().buffer_clamped);
        assert_says(clamped.buffer_advice().unwrap(), &["sysctl -w net.core.rmem_max=2147483647"]);

        // Older kernels hide the limit from a network namespace.
        let limit = clamped.stats().buffer_bytes;
        if let Ok(rmem_max) = fs::read_to_string("/proc/sys/net/core/rmem_max") {
            assert_eq!(limit, rmem_max.trim().parse::<usize>().unwrap().min(i32::MAX as usize / 2));
        }
        let granted = with_buffer(own_groups(), limit);
        assert_eq!((granted.stats().buffer_clamped, granted.buffer_advice()), (false, None));
    });
}

#[test]
fn kernel_drops_are_counted_and_logged_once() {
    on_loopback(async {
        let groups = own_groups();
        let mut receiver = with_buffer(groups, 8192);
        let mut sender = sender(&Interface::loopback().unwrap(), groups);
        for sent in [100, 200] {
            let drops_before = receiver.stats().kernel_drops;
            (0..100).for_each(|_| sender.send(Reports, &[0; 1400], 1400).unwrap());
            listen_until(&mut receiver, |it| {
                it.stats().datagrams + it.stats().kernel_drops == sent
            })
            .await;
            assert!(receiver.stats().kernel_drops > drops_before);
            assert_eq!(logged("the kernel dropped"), 1);
        }
    });
}

#[test]
fn a_stalled_link_fails_a_send_instead_of_hanging_it() {
    in_namespace(async {
        let (near, far) = cable(1).await;
        let mut sender = sender(&near, Groups::default());
        run("tc qdisc add dev near1 root tbf rate 1kbit burst 2kb limit 1gb");
        let error =
            (0..100_000).find_map(|_| sender.send(Reports, &[0; 1400], 1400).err()).unwrap();
        assert_eq!(error.kind(), ErrorKind::WouldBlock);
        assert_says(error, &["near1", "lower the rate"]);

        run("tc qdisc del dev near1 root");
        let mut receiver = Receiver::open(&far, Groups::default()).unwrap();
        air(&mut sender, Reports, "flowing");
        expect(&mut receiver, &["flowing"]).await;
    });
}
