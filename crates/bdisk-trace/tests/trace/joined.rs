//! Batches that offload left joined.

use bdisk_wire::block::Lane;

use crate::harness::{Air, GROUP, RAW, SEED, heartbeat, ipv4, large, pcap, read};

#[test]
fn any_batches_split_into_the_datagrams_that_were_sent() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut air = Air::new(SEED);
        if seed % 4 == 0 {
            air.0.encrypt(1, &[3; 32]);
        }
        let mut sent = air.block(Lane::Reports, &[heartbeat(0, &[])]);
        for _ in 0..5 {
            let lane = Lane::ALL[random.usize(..3)];
            // The value imitates the very block that will carry it, in all but the signature.
            let mut decoy = sent[random.usize(..sent.len())].clone();
            let number = sent.iter().filter(|sent| sent[56] == lane as u8 && sent[59] == 0).count();
            (decoy[39], decoy[56], decoy[57], decoy[58], decoy[59]) =
                (number as u8, lane as u8, 2, 1, 1);
            let value = decoy[..random.usize(60..130)].repeat(random.usize(1..9));
            sent.extend(air.block(lane, &[large("k", &value)]));
        }

        let (mut rest, mut frames) = (&sent[..], Vec::new());
        while !rest.is_empty() {
            let batch = rest.split_off(..random.usize(1..=rest.len().min(6))).unwrap();
            frames.push(ipv4(GROUP, &batch.concat()));
        }
        assert!(read(&pcap(RAW, frames)).0 == sent, "seed {seed}");
    }
}

#[test]
fn a_lone_datagram_is_never_cut_at_a_header_in_its_value() {
    let mut air = Air::new(SEED);
    let inner = air.block(Lane::Pages, &[heartbeat(0, &[])]).remove(0);
    let value = [&[0; 100][..], &inner, &[0; 200]].concat();
    for datagram in air.block(Lane::Pages, &[large("k", &value)]) {
        assert_eq!(read(&pcap(RAW, [ipv4(GROUP, &datagram)])).0, [datagram]);
    }
}

#[test]
fn a_short_snap_length_costs_only_the_datagrams_that_it_cuts() {
    let sent = Air::new(SEED).block(Lane::Pages, &[large("k", &[1; 2000])]);
    let mut frame = ipv4(GROUP, &sent.concat());
    frame.truncate(28 + 2 * sent[0].len() + 200);
    let (heard, flaws) = read(&pcap(RAW, [frame]));
    assert_eq!((&heard[..], flaws.clipped), (&sent[..2], 1));
}
