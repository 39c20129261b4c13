//! PVTO, and the three protocols that lack one or both of its mechanisms.

use bdisk_txn::{Dating, Doomed, Finish, Options, Protocol, Settings, Validator};
use bdisk_wire::uplink::{Commit, Conflict, Point};
use bdisk_wire::{Position, Timestamp};

use crate::bench::{Bench, NO_PLACE, SEAL_LAG, settings, txn};

const FAMILY: [Protocol; 4] = [Protocol::Occ, Protocol::Pv, Protocol::To, Protocol::Pvto];

/// r1(x) w1(x) r2(x) c1 r2(y) c2, with the reader sent to the server as in the paper.
#[test]
fn example_1_commits_its_reader_only_with_timestamp_ordering() {
    let outcomes = FAMILY.map(|protocol| {
        let mut bench = Bench::new(protocol);
        let mut reader =
            Validator::new(protocol, Options { always_ask: true, ..Options::default() });
        bench.read(&mut reader, "x").unwrap();
        bench.update("x", "x");
        bench.report(&mut reader);
        if bench.read(&mut reader, "y").is_err() {
            return "aborted early";
        }
        assert_eq!(reader.finish_read_only(bench.seal()), Ok(Finish::AtServer));
        bench.certify(&reader.commit(bench.position())).map_or("rejected", |_| "committed")
    });
    assert_eq!(outcomes, ["rejected", "aborted early", "committed", "committed"]);
}

#[test]
fn only_partial_validation_aborts_a_lost_update_at_the_agent() {
    let aborted = FAMILY.map(|protocol| {
        let mut bench = Bench::new(protocol);
        let mut late = bench.begin();
        bench.read(&mut late, "x").unwrap();
        bench.update("x", "x");
        bench.report(&mut late);
        assert_eq!(bench.certify(&txn("x", 0, "x")), NO_PLACE);
        late.write(&"x".into(), bench.seal()).is_err()
    });
    assert_eq!(aborted, [false, true, false, true]);
}

#[test]
fn after_a_lost_report_the_next_write_is_not_taken_for_the_first() {
    let mut bench = Bench::new(Protocol::Pvto);
    bench.update("", "x");
    bench.wait(SEAL_LAG);
    let mut reader = bench.begin();
    bench.read(&mut reader, "x").unwrap();
    reader.lapse(&bench.stamp());
    bench.update("", "x y");
    bench.update("", "x");
    bench.report(&mut reader);
    assert_eq!(bench.read(&mut reader, "y"), Err(Doomed));
}

#[test]
fn a_reader_waits_for_the_seal_as_a_write_may_yet_be_dated_before_what_it_saw() {
    let mut bench = Bench::new(Protocol::Pvto);
    let mut reader = bench.begin();
    bench.read(&mut reader, "x").unwrap();
    bench.update("", "y");
    bench.report(&mut reader);
    bench.read(&mut reader, "y").unwrap();
    assert_eq!(reader.finish_read_only(bench.seal()), Ok(Finish::Later));

    bench.certify(&txn("y", 0, "x")).unwrap();
    bench.report(&mut reader);
    assert_eq!(reader.finish_read_only(bench.wait(SEAL_LAG)), Err(Doomed));
}

#[test]
fn epsilon_leaves_no_room_before_a_commit() {
    let fits = [Dating::Sparse, Dating::Epsilon].map(|dating| {
        let mut bench = Bench::with(Protocol::Pvto, Settings { dating, ..settings() });
        bench.update("", "x");
        bench.certify(&txn("x", 0, "y")).is_ok()
    });
    assert_eq!(fits, [true, false]);
}

#[test]
fn a_disconnection_caps_the_interval_at_the_last_seal() {
    let mut bench = Bench::new(Protocol::Pvto);
    let newest_heard = bench.update("", "z");
    let mut reader = bench.begin();
    bench.read(&mut reader, "x").unwrap();
    reader.lapse(&bench.stamp());
    assert!(bench.certify(&txn("z", 0, "x y")).unwrap() < newest_heard);
    assert_eq!(bench.read(&mut reader, "y"), Err(Doomed));
}

#[test]
fn a_write_is_dated_above_the_readers_and_writers_of_its_key() {
    for (reads, writes) in [("y", ""), ("y*", ""), ("", "y")] {
        let mut bench = Bench::new(Protocol::Pvto);
        let earlier = bench.update(reads, writes);
        let later = bench.update("", "x");
        let between = bench.certify(&txn("x", 1, "y")).unwrap();
        assert!(earlier < between && between < later);
    }
}

#[test]
fn an_insert_conflicts_with_a_scan_that_found_nothing() {
    for protocol in Protocol::ALL {
        let mut bench = Bench::new(protocol);
        bench.update("seat/*", "seat/ann");
        assert_eq!(bench.certify(&txn("seat/*", 0, "seat/bob")), NO_PLACE, "{protocol:?}");
    }
}

#[test]
fn the_seal_stays_below_a_commit_that_is_not_durable() {
    for protocol in Protocol::ALL {
        let mut bench = Bench::new(protocol);
        let in_flight = bench.update("", "x");
        let later = bench.now + SEAL_LAG;
        assert!(bench.certifier.seal(later, Timestamp(in_flight.0 - 1)) < in_flight);
        assert_eq!(bench.certifier.seal(later, Timestamp::MAX), in_flight);
    }
}

#[test]
fn a_restart_goes_on_above_the_past_and_trusts_no_read_of_it() {
    for protocol in Protocol::ALL {
        let start = Point { position: Position(5), timestamp: Timestamp(1000) };
        let mut certifier = protocol.certifier(start, &settings());
        let mut certify = |commit| certifier.certify(Default::default(), &commit, Position(6));
        assert_eq!(certify(txn("x", 4, "y")), Err(Conflict::TooOld.into()));
        assert!(certify(txn("x", 5, "y")).unwrap().timestamp > start.timestamp);
    }
}

#[test]
fn an_update_is_not_dated_before_its_handles_floor() {
    let mut bench = Bench::new(Protocol::Pvto);
    bench.update("", "x");
    let floor = bench.update("", "z");
    assert_eq!(bench.certify(&Commit { floor, ..txn("x", 0, "y") }), NO_PLACE);
    assert!(bench.certify(&txn("x", 0, "y")).is_ok());
}
