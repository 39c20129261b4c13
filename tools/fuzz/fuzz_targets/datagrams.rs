//! Datagrams and uplink replies into an agent that reads, watches and commits meanwhile.
#![no_main]

use std::time::Duration;

use bdisk_agent_core::{Config, Core, Mode};
use bdisk_fuzz::{Input, PUBLIC_KEY};
use bdisk_wire::block::Verifier;
use bdisk_wire::{Span, Time, decode};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let run = input.run();
    let mut config = Config::default();
    config.mirrors = [vec!["".into()], vec!["\x01".into()]][usize::from(input.byte() % 2)].clone();
    config.cache_bytes = 2000;
    let mut now = Time(0);
    let mut agent = Core::new(now, config, [2; 32]);
    let mut verifier = Verifier::new(*PUBLIC_KEY);
    let watch = agent.handle_watch("".into()).unwrap();
    let mut txn = agent.handle_begin(Mode::Update);

    while let Some(step) = input.step(12) {
        let epoch = agent.stats(now).epoch;
        match step {
            0..4 => {
                agent.handle_shard(now, 0, &verifier.open(&input.signed_datagram(&run)).unwrap())
            }
            4 => _ = verifier.open(input.bytes()).map(|shard| agent.handle_shard(now, 0, &shard)),
            5 => now = now + Duration::from_millis(10 * u64::from(input.byte())),
            6 => _ = agent.poll_read(now, txn, &Span::Key(input.bytes().into())),
            7 => _ = agent.poll_read(now, txn, &Span::Prefix(input.bytes().into())),
            8 => agent.handle_write(txn, input.bytes().into(), None),
            9 => {
                _ = agent.poll_commit(now, txn);
                while agent.poll_request(now).is_some() {}
                agent.handle_end(now, txn);
                txn = agent
                    .handle_begin([Mode::Update, Mode::Snapshot][usize::from(input.byte() % 2)]);
            }
            10 => _ = decode(input.bytes()).map(|welcome| agent.handle_welcome(now, now, &welcome)),
            _ => _ = decode(input.bytes()).map(|reply| agent.handle_reply(now, reply)),
        }
        // A greeting proves that its server is live, so it alone may lead back to an earlier epoch.
        assert!(step == 10 || agent.stats(now).epoch >= epoch);
        while agent.poll_watch(now, watch).is_ready() || agent.poll_request(now).is_some() {}
    }
});
