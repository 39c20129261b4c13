//! Damaged and hostile files.

use std::cell::Cell;
use std::io::{self, Read};

use bdisk_trace::inspect::History;
use bdisk_trace::{Reader, ShardExtractor};

use crate::harness::{Air, GROUP, RAW, SEED, inspect, ipv4, pcap, recording, verifying};

#[test]
fn damage_never_panics_and_never_passes_verification() {
    let sent = Air::new(SEED).sample();
    let files = [recording(&sent), pcap(RAW, sent.chunks(3).map(|s| ipv4(GROUP, &s.concat())))];
    let (_, authentic) = inspect(&files[0], &mut verifying());
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut file = files[random.usize(..2)].clone();
        for _ in 0..random.usize(1..6) {
            // The file's own headers, and the first datagram's, are few bytes and deserve more than their share.
            let end = if random.bool() { 320 } else { file.len() - 8 };
            let at = random.usize(..end);
            let byte = [0, 0xff, random.u8(..)][random.usize(..3)];
            file[at..][..1 << random.usize(..4)].fill(byte);
        }
        let (_, events) = inspect(&file, &mut ShardExtractor::unverified());
        let mut history = History::new("a".into());
        events.iter().for_each(|event| _ = history.observe(event));
        if seed % 8 == 0 {
            let (_, events) = inspect(&file, &mut verifying());
            assert!(events.iter().all(|event| authentic.contains(event)), "seed {seed}");
        }
    }
}

/// A start and then a pattern without end, which counts what is taken from it.
struct Endless<'a> {
    start: &'a [u8],
    pattern: &'a [u8],
    taken: &'a Cell<usize>,
}

impl Read for Endless<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let taken = self.taken.get();
        assert!(taken < 4 << 20, "the reader holds on to all of this");
        let mut source = match taken.checked_sub(self.start.len()) {
            Some(past) => &self.pattern[past % self.pattern.len()..],
            None => &self.start[taken..],
        };
        source.read(buffer).inspect(|len| self.taken.set(taken + len))
    }
}

#[test]
fn hostile_lengths_and_endless_interfaces_end_within_a_bound() {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect();
    let cases: [(Vec<u8>, Vec<u8>); 3] = [
        (pcap(RAW, []), vec![0xff; 4096]),
        (recording(&[]), words(&[6, u32::MAX - 3].repeat(512))),
        (recording(&[]), words(&[1, 20, 1, 0, 20].repeat(256))),
    ];
    for (start, pattern) in &cases {
        let taken = Cell::new(0);
        let mut reader = Reader::new(Endless { start, pattern, taken: &taken }).unwrap();
        assert!(reader.next_datagram().unwrap().is_none());
        assert_eq!(reader.flaws().cut_after, Some(0));
        assert!(taken.get() > 100_000, "it was refused for some other reason");
    }
}
