//! Requests into the server's core. Whatever it was asked, what it airs must decode.
#![no_main]

use std::time::Duration;

use bdisk_fuzz::{Input, Server};
use bdisk_wire::uplink::{Commit, Hello, Read, Request, Tagged, Write};
use bdisk_wire::{CommitId, Position, Span, Timestamp, decode};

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
    let mut server = Server::new(&mut input);
    while let Some(step) = input.step(4) {
        match step {
            0 => _ = decode(input.bytes()).map(|Tagged { tag, body }| server.request(tag, body)),
            1 => server.request(0, Request::Commit(contending(&mut input))),
            2 => server.finish_storing(),
            _ => server.pass(Duration::from_millis(input.byte().into()), drop),
        }
        while server.poll_reply().is_some() {}
    }
});
