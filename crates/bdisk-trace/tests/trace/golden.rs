//! A trace that version 0.1.0 recorded of a real server. Every later version must read it.

use std::fs;

use bdisk_trace::inspect::History;
use bdisk_trace::{Flaws, ShardExtractor, is_recording};
use bdisk_wire::air::Content;
use bdisk_wire::block::Verifier;

use crate::harness::{inspect, read};

fn golden(name: &str) -> Vec<u8> {
    fs::read(format!("{}/tests/golden/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn version_1_is_still_read_and_verified() {
    let file = golden("version-1.pcapng");
    let (datagrams, flaws) = read(&file);
    assert!(is_recording(&file[..]) && flaws == Flaws::default());

    let public_key = golden("version-1.public-key").try_into().unwrap();
    let mut extractor = ShardExtractor::verifying(Verifier::new(public_key));
    let (summary, events) = inspect(&file, &mut extractor);
    assert_eq!(extractor.opened(), datagrams.len() as u64);
    assert_eq!((summary.accepted, summary.gaps.missing), (2, 0));

    let mut history = History::new("lot/7".into());
    let told: Vec<_> =
        events.iter().filter_map(|e| history.observe(e)).map(|s| s.content).collect();
    assert_eq!(told, ["100", "110", "120"].map(|value| Content::Value(value.into())));
}
