//! Requests into the server's core. Whatever it was asked, what it airs must decode.
#![no_main]

use std::time::Duration;

use bdisk_fuzz::{Input, PUBLIC_KEY};
use bdisk_schedule::Schedule;
use bdisk_server::core::Core;
use bdisk_wire::block::{Dropped, Unpacker, Verifier};
use bdisk_wire::uplink::{Commit, Hello, Read, Request, Tagged, Write};
use bdisk_wire::{CommitId, Position, Span, Time, Timestamp, decode};

/// A commit over a few keys, so that commits meet more often than decoded ones do.
fn contending(input: &mut Input) -> Commit {
    let keys = |set: u8| (0..4).filter(move |key| set >> key & 1 == 1).map(|key| vec![key].into());
    let [id, read, written] = [input.byte(), input.byte(), input.byte()];
    let as_of = Position(input.number());
    let span = if id % 2 == 0 { Span::Key } else { Span::Prefix };
    let reads = |set| keys(set).map(|key| Read { span: span(key), as_of }).collect();
    let value = (written > 15).then(|| vec![0; 8 * usize::from(written)].into());
    Commit {
        id: CommitId([id; 12]),
        epoch: 0,
        sent_after: as_of,
        floor: Timestamp(input.number()),
        reads: reads(read),
        unchanged: reads(read >> 4),
        writes: keys(written).map(|key| Write { key, value: value.clone() }).collect(),
        ..Commit::default()
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = decode::<Hello>(bytes);
    let mut input = Input(bytes);
    let mut schedule = Schedule::default();
    (schedule.rate_bps, schedule.invalidate_only) = (500_000, input.byte() % 2 == 1);
    let mut now = Time(0);
    let mut server = Core::new(now, &input.run(), schedule, Default::default(), Vec::new());
    let (mut verifier, mut unpacker) = (Verifier::new(*PUBLIC_KEY), Unpacker::default());
    let mut storing = None;

    while let Some(step) = input.step(4) {
        match step {
            0 => match decode(input.bytes()).map(|request: Tagged<_>| request.body) {
                Ok(Request::Commit(commit)) => server.commit(now, (), commit),
                Ok(Request::Lock(lock)) => server.lock(now, (), lock),
                Ok(Request::Release(holder)) => server.release(holder),
                Ok(Request::Pull(range)) => _ = server.pull(now, &range),
                Ok(Request::Repair { after, through }) => server.repair(now, after, through),
                _ => {}
            },
            1 => server.commit(now, (), contending(&mut input)),
            2 => _ = storing.take().map(|batch| server.stored(now, batch)),
            _ => {
                now = now + Duration::from_millis(input.byte().into());
                while let Some(transmit) = server.poll_transmit(now) {
                    for datagram in transmit.datagrams.chunks(transmit.datagram_len) {
                        let heard =
                            unpacker.push(&verifier.open(datagram).unwrap(), &mut Vec::new());
                        assert_ne!(heard, Err(Dropped::Malformed));
                    }
                }
            }
        }
        storing = storing.or_else(|| server.poll_batch(now));
        while server.poll_reply().is_some() {}
    }
});
