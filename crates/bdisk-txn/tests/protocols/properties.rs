//! How the certifiers compare on random histories, and what all of them promise.

use bdisk_txn::Protocol;
use bdisk_wire::uplink::Commit;
use bdisk_wire::{Position, Timestamp};
use fastrand::Rng;

use crate::bench::{Bench, SEAL_LAG, txn};

const SEEDS: u64 = 150;
const COMMITS: usize = 40;

fn random_commit(rng: &mut Rng, bench: &Bench) -> Commit {
    let mut words = |most, prefixes| {
        let count = rng.usize(..=most);
        let word = |_| match (rng.char('a'..='d'), rng.u8(..8)) {
            (group, 0) if prefixes => format!("{group}* "),
            (group, number) => format!("{group}{} ", number % 4),
        };
        (0..count).map(word).collect::<String>()
    };
    let (reads, writes) = (words(3, true), words(2, false));
    let as_of = bench.position().0.saturating_sub(rng.u64(..8));
    let seen = bench.log[..as_of as usize].iter().map(|commit| commit.timestamp);
    let floor = seen.max().filter(|_| rng.u8(..4) == 0).unwrap_or(Timestamp::ZERO);
    Commit { floor, ..txn(&reads, as_of, &writes) }
}

/// Offers random commits to the first protocol, and each also to the others as if they had the same committed set.
/// Returns which of them accepted each. The others must accept whatever the first does.
fn verdicts<const N: usize>(protocols: [Protocol; N]) -> Vec<[bool; N]> {
    let mut verdicts = Vec::new();
    for seed in 0..SEEDS {
        let (mut rng, mut committed) = (Rng::with_seed(seed), Vec::new());
        let replay = |protocol, committed: &[Commit]| {
            let mut bench = Bench::new(protocol);
            for commit in committed {
                assert!(bench.certify(commit).is_ok(), "{protocol:?} with seed {seed}");
            }
            bench
        };
        let mut benches = protocols.map(Bench::new);
        for _ in 0..COMMITS {
            let commit = random_commit(&mut rng, &benches[0]);
            let accepted = benches.each_mut().map(|bench| bench.certify(&commit).is_ok());
            if accepted[0] {
                committed.push(commit);
            }
            if accepted.contains(&!accepted[0]) {
                benches = protocols.map(|protocol| replay(protocol, &committed));
            }
            verdicts.push(accepted);
        }
    }
    verdicts
}

#[test]
fn pvto_accepts_whatever_occ_would() {
    let mut beyond_occ = 0;
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let (mut pvto, mut occ) = (Bench::new(Protocol::Pvto), Bench::new(Protocol::Occ));
        for _ in 0..COMMITS {
            pvto.wait(SEAL_LAG / rng.u32(1..30));
            let commit = random_commit(&mut rng, &pvto);
            match (pvto.certify(&commit).is_ok(), occ.certify(&commit).is_ok()) {
                (false, true) => panic!("seed {seed}: only OCC accepts {commit:?}"),
                // OCC is given its writes all the same, to keep the committed sets equal.
                (true, false) => {
                    occ.certify(&Commit { reads: Vec::new(), ..commit }).unwrap();
                    beyond_occ += 1;
                }
                _ => {}
            }
        }
    }
    assert!(beyond_occ > 0);
}

#[test]
fn hybrid_decides_as_sg() {
    let verdicts = verdicts([Protocol::Sg, Protocol::Hybrid]);
    assert!(verdicts.iter().all(|[sg, hybrid]| sg == hybrid));
    assert!(verdicts.contains(&[false, false]));
}

#[test]
fn hybrid_accepts_all_that_sq_does() {
    let verdicts = verdicts([Protocol::Sq, Protocol::Hybrid, Protocol::Sg]);
    assert!(verdicts.iter().all(|&[sq, hybrid, sg]| (hybrid || !sq) && hybrid == sg));
    assert!(verdicts.contains(&[false, true, true]));
}

/// In the order that agents work out, each read saw exactly the writes before it, and each seal is a prefix.
#[test]
fn what_is_accepted_is_serial_and_what_is_rejected_stays_so() {
    for (protocol, seed) in
        Protocol::ALL.into_iter().flat_map(|p| (0..SEEDS / 2).map(move |s| (p, s)))
    {
        let (mut rng, mut bench) = (Rng::with_seed(seed), Bench::new(protocol));
        let (mut accepted, mut rejected, mut seals) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..COMMITS {
            seals.push(bench.wait(SEAL_LAG / rng.u32(5..50)));
            let commit = random_commit(&mut rng, &bench);
            match bench.certify(&commit) {
                Ok(_) => accepted.push(commit),
                Err(_) => rejected.push(commit),
            }
            if let Some(again) = rng.choice(&rejected) {
                assert!(bench.certify(again).is_err(), "{protocol:?} with seed {seed}");
            }
        }
        let order = bench.serial_order();
        let logged = |position: u64| &bench.log[position as usize - 1];
        for seal in seals {
            assert!(order.is_sorted_by_key(|&position| logged(position).timestamp > seal));
        }
        for (place, &own) in order.iter().enumerate() {
            let commit = &accepted[own as usize - 1];
            for (other_place, &other) in
                order.iter().enumerate().filter(|(_, other)| **other != own)
            {
                let (is_before, writes) = (other_place < place, &logged(other).writes);
                let reads =
                    commit.reads.iter().filter(|r| writes.iter().any(|w| r.span.contains(&w.key)));
                let overwrites =
                    commit.writes.iter().any(|own| writes.iter().any(|w| w.key == own.key));
                let holds = reads.clone().all(|read| is_before == (Position(other) <= read.as_of))
                    && (!overwrites || is_before == (other < own))
                    && (is_before || logged(other).timestamp > commit.floor);
                assert!(holds, "{protocol:?} with seed {seed}: commits {own} and {other}");
            }
        }
    }
}
