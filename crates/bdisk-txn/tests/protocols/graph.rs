//! Hwang's certifiers.

use bdisk_txn::{Doomed, Finish, Options, Protocol, Validator};
use bdisk_wire::Timestamp;
use bdisk_wire::uplink::Commit;

use crate::bench::{Bench, NO_PLACE, SEAL_LAG, txn};

const ALL: [Protocol; 3] = [Protocol::Sg, Protocol::Sq, Protocol::Hybrid];

#[test]
fn example_1_fits_between_the_second_and_the_third() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        bench.update("x1 x2", "x1");
        bench.certify(&txn("x2 x3", 0, "x2")).unwrap();
        bench.certify(&txn("x1 x4", 1, "x4")).unwrap();
        bench.certify(&txn("x3 x4", 0, "x3")).unwrap();
        assert_eq!(bench.serial_order(), [1, 2, 4, 3]);
    }
}

#[test]
fn example_2_has_no_cycle_but_no_place_in_the_sequence() {
    let orders = ALL.map(|protocol| {
        let mut bench = Bench::new(protocol);
        bench.update("x", "x");
        bench.certify(&txn("y", 0, "")).unwrap();
        bench.certify(&txn("x y", 0, "y")).ok().map(|_| bench.serial_order())
    });
    assert_eq!(orders, [Some(vec![2, 3, 1]), None, Some(vec![2, 3, 1])]);
}

/// The newcomer precedes T2, which precedes T4, and follows T5. Figure 5 would lose T3 and overwrite T6.
#[test]
fn example_3_reorders_only_between_the_bounds_and_keeps_the_tail() {
    let mut bench = Bench::new(Protocol::Hybrid);
    for (reads, writes) in
        [("", "a"), ("a", "b"), ("", "c"), ("b", "d"), ("c y", "e"), ("", "f"), ("", "g")]
    {
        bench.update(reads, writes);
    }
    bench.certify(&txn("b", 1, "y")).unwrap();
    assert_eq!(bench.serial_order(), [1, 3, 5, 8, 2, 4, 6, 7]);

    // The next one is placed by the new sequence: behind T3 and before T6.
    bench.certify(&txn("f", 5, "c")).unwrap();
    assert_eq!(bench.serial_order(), [1, 3, 5, 8, 2, 4, 9, 6, 7]);
}

/// The second host last heard a report from before the first one's commit, and arrives in the next interval.
#[test]
fn example_4_does_not_lose_the_update() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        bench.update("x", "x");
        bench.wait(SEAL_LAG);
        assert_eq!(bench.certify(&txn("x", 0, "x")), NO_PLACE);
    }
}

#[test]
fn equal_bounds_are_a_cycle_with_one_commit() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        bench.update("x", "x");
        assert_eq!(bench.certify(&txn("x", 0, "x")), NO_PLACE);
    }
}

#[test]
fn edges_follow_the_version_that_was_read_whichever_host_read_it() {
    for protocol in ALL {
        for (as_of, order) in [(0, [2, 1]), (1, [1, 2])] {
            let mut bench = Bench::new(protocol);
            bench.update("", "x");
            bench.certify(&txn("x", as_of, "y")).unwrap();
            assert_eq!(bench.serial_order(), order);
        }
    }
}

/// A window that slid past the first commit alone would miss the cycle 3 → 2 → 1 → 3.
#[test]
fn what_precedes_a_sealed_commit_is_sealed_with_it() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        bench.update("z", "x");
        bench.wait(SEAL_LAG / 2);
        let second = bench.certify(&txn("x", 0, "y")).unwrap();
        assert_eq!(bench.wait(SEAL_LAG / 2), second);
        assert_eq!(bench.certify(&txn("y", 1, "z")), NO_PLACE);
    }
}

#[test]
fn a_seal_never_splits_an_interval() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        let durable = bench.update("", "x");
        bench.certify(&txn("x", 0, "y")).unwrap();
        assert_eq!(bench.certifier.seal(bench.now + SEAL_LAG, durable), Timestamp::ZERO);
    }
}

#[test]
fn a_full_interval_is_sealed_early() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        for position in 1..=5000 {
            let position = bdisk_wire::Position(position);
            bench.certifier.certify(bench.now, &txn("", 0, "x"), position).unwrap();
        }
        assert_eq!(bench.seal(), Timestamp(4096));
    }
}

/// The third would have to follow the second, which follows the first only because one handle made both.
#[test]
fn a_handles_commits_keep_their_order() {
    for protocol in ALL {
        let mut bench = Bench::new(protocol);
        let floor = bench.update("", "data");
        bench.certify(&Commit { floor, ..txn("y", 1, "flag") }).unwrap();
        assert_eq!(bench.certify(&txn("data", 0, "y")), NO_PLACE);
    }
}

/// It read x after the first commit and y before the second, which holds between their timestamps and nowhere else.
#[test]
fn a_reader_commits_itself_only_at_a_seal() {
    for protocol in ALL {
        for may_ask in [true, false] {
            let mut bench = Bench::new(protocol);
            let mut reader = Validator::new(protocol, Options { may_ask, ..Options::default() });
            bench.update("", "x");
            bench.read(&mut reader, "x").unwrap();
            bench.read(&mut reader, "y").unwrap();
            assert_eq!(reader.finish_read_only(bench.seal()), Ok(Finish::Later));

            bench.certify(&txn("x", 0, "y")).unwrap();
            bench.report(&mut reader);
            let expected = if may_ask { Ok(Finish::AtServer) } else { Err(Doomed) };
            assert_eq!(reader.finish_read_only(bench.seal()), expected);
            assert_eq!(bench.certify(&reader.commit(bench.position())), NO_PLACE);
            assert_eq!(reader.finish_read_only(bench.wait(SEAL_LAG)), Err(Doomed));
        }
    }
}
