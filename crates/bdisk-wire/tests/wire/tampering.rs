//! Datagrams that the server did not send as they are.

use bdisk_wire::block::{Dropped, Header, Run, Signer};

use crate::link::{Listener, air, encrypting, message, run};

#[test]
fn every_flipped_bit_cut_and_extension_is_rejected_and_spoils_nothing() {
    let messages = [message(1, 100), message(2, 100)];
    for mut signer in [Signer::new(&run()), encrypting(&run())] {
        let [data, _lost, repair] = air(&mut signer, &messages).try_into().unwrap();
        let mut listener = Listener::new();
        // Its signature is now remembered, which must let nothing else through.
        listener.hear(&data).unwrap();
        for bit in 0..8 * repair.len() {
            let mut altered = repair.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(listener.verifier.open(&altered).is_err(), "bit {bit}");
        }
        for len in 0..repair.len() {
            assert!(listener.hear(&repair[..len]).is_err(), "{len} bytes");
        }
        assert_eq!(listener.hear(&[&repair[..], &[0]].concat()), Err(Dropped::Forged));
        listener.hear(&repair).unwrap();
        assert_eq!(listener.heard, messages);
        assert_eq!(listener.unpacker.rebuilt_shards(), 1);
    }
}

#[test]
fn the_holder_of_the_broadcast_key_cannot_forge() {
    let authentic = air(&mut encrypting(&run()), &[message(1, 10)]).remove(0);
    let mut other = encrypting(&Run { signing_seed: [9; 32], ..run() });
    let mut forged = air(&mut other, &[message(2, 10)]).remove(0);
    let mut listener = Listener::new();
    assert_eq!(listener.hear(&forged), Err(Dropped::Foreign));
    // With the server's header, and then with its signature too.
    for len in [Header::BYTES, Header::BYTES + 64] {
        forged[..len].copy_from_slice(&authentic[..len]);
        assert_eq!(listener.hear(&forged), Err(Dropped::Forged));
    }
    assert_eq!(listener.hear(&authentic), Ok(()));
    assert_eq!(listener.hear(&forged), Err(Dropped::Forged));
    assert_eq!(listener.heard, [message(1, 10)]);
}
