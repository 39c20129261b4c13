//! Authentic datagrams that are lost, reordered or repeated.

use bdisk_wire::block::{Dropped, Header, Lane, Run, Signer};

use crate::link::{Listener, SHAPE, air, encrypting, message, run};

#[test]
fn messages_of_every_length_arrive_in_order_within_the_datagram_size() {
    let messages: Vec<_> = (0..400).chain([20_000]).map(|len| message(len as u64, len)).collect();
    for mut signer in [Signer::new(&run()), encrypting(&run())] {
        let datagrams = air(&mut signer, &messages);
        assert!(datagrams.iter().all(|datagram| datagram.len() <= SHAPE.datagram_bytes));
        let mut listener = Listener::new();
        listener.hear_all(&datagrams);
        assert_eq!(listener.heard, messages);
    }
}

#[test]
fn any_data_shards_of_a_block_give_all_of_it_and_fewer_do_not() {
    let mut random = fastrand::Rng::with_seed(1);
    for count in 2..=21 {
        let messages: Vec<_> = (0..count).map(|seed| message(seed, 100)).collect();
        let mut datagrams = air(&mut encrypting(&run()), &messages);
        assert_eq!(u64::from(Header::parse(&datagrams[0]).unwrap().data_shards), count);
        random.shuffle(&mut datagrams);
        let (enough, spare) = datagrams.split_at(count as usize);
        let mut listener = Listener::new();
        listener.hear_all(&enough[1..]);
        assert!(listener.heard.len() < messages.len());
        listener.hear_all(&enough[..1]);
        assert!(listener.has_exactly(&messages), "{count} shards");
        listener.hear_all(spare);
        assert!(listener.has_exactly(&messages), "{count} shards");
    }
}

#[test]
fn the_pieces_of_several_airings_add_up() {
    let large = [message(1, 30_000)];
    let (mut signer, mut listener) = (Signer::new(&run()), Listener::new());
    for third in 0..3 {
        assert_eq!(listener.heard, []);
        listener.hear_all(air(&mut signer, &large).iter().skip(third).step_by(3));
    }
    assert_eq!(listener.heard, large);
}

#[test]
fn unpackers_that_share_shards_each_get_what_they_would_alone() {
    let messages: Vec<_> = (0..60).map(|seed| message(seed, 15 * seed as usize)).collect();
    let datagrams = air(&mut encrypting(&run()), &messages);
    // Each loses every nth datagram, so they complete different messages at the same shard.
    let mut listeners = [2, 5, 1000].map(|n| (n, Listener::new(), Listener::new()));
    for (number, datagram) in (1..).zip(&datagrams) {
        let mut shard = Listener::new().verifier.open(datagram).unwrap();
        shard.share();
        for (_, sharing, alone) in listeners.iter_mut().filter(|(n, ..)| number % n != 0) {
            assert_eq!(sharing.unpacker.push(&shard, &mut sharing.heard), alone.hear(datagram));
        }
    }
    assert!(listeners.iter().all(|(_, sharing, alone)| sharing.heard == alone.heard));
    assert_eq!(listeners[2].1.heard, messages);
}

#[test]
fn a_datagram_counts_once_and_only_while_it_is_recent() {
    let (mut signer, mut listener) = (Signer::new(&run()), Listener::new());
    let blocks: Vec<_> = (0..67).map(|n| air(&mut signer, &[message(n, 1)]).remove(0)).collect();
    assert_eq!(listener.hear(&blocks[66]), Ok(()));
    assert_eq!(listener.hear(&blocks[66]), Err(Dropped::Duplicate));
    assert_eq!(listener.hear(&blocks[2]), Ok(()));
    assert_eq!(listener.hear(&blocks[1]), Err(Dropped::Old));
    assert_eq!(listener.heard, [message(66, 1), message(2, 1)]);
}

#[test]
fn no_earlier_run_or_epoch_is_accepted_again() {
    let mut listener = Listener::new();
    let mut hear = |epoch, number| {
        let mut signer = Signer::new(&Run { epoch, number, ..run() });
        listener.hear(&air(&mut signer, &[message(0, 1)])[0])
    };
    assert_eq!([hear(5, 3), hear(5, 4), hear(6, 1)], [Ok(()); 3]);
    assert_eq!([hear(6, 0), hear(5, 9)], [Err(Dropped::Old); 2]);
}

/// Under one key and nonce, equal shards would give equal bytes.
#[test]
fn equal_shards_never_encrypt_alike() {
    let mut bodies = std::collections::HashSet::new();
    for salt in [[1; 8], [2; 8]] {
        let mut signer = encrypting(&Run { salt, ..run() });
        for lane in [Lane::ALL, Lane::ALL].concat() {
            // Setting the same key again must not start the nonces again.
            signer.encrypt(1, &crate::link::KEY);
            for datagram in crate::link::block(&mut signer, lane, vec![vec![0; 32]; 4]) {
                assert!(bodies.insert(datagram[datagram.len() - 48..][..32].to_vec()));
            }
        }
    }
    assert_eq!(bodies.len(), 2 * 6 * 6);
}

#[test]
fn the_last_two_broadcast_keys_are_kept() {
    let mut listener = Listener::new();
    listener.verifier.add_key(2, [2; 32]);
    listener.verifier.add_key(3, [9; 32]);
    let mut signer = Signer::new(&run());
    let mut hear = |generation, key| {
        signer.encrypt(generation, &key);
        listener.hear(&air(&mut signer, &[message(0, 1)])[0])
    };
    assert_eq!([hear(2, [2; 32]), hear(3, [9; 32])], [Ok(()); 2]);
    assert_eq!([hear(1, crate::link::KEY), hear(3, [8; 32])], [Err(Dropped::NoKey); 2]);
}
