//! Multiversion transactions.

use bdisk_txn::{Case, NotAccepted, Protocol, Settings, Wait};
use bdisk_wire::uplink::{Commit, Conflict, Holder, Lock, Point};
use bdisk_wire::{CommitId, Position, Timestamp};

use crate::bench::{Bench, NO_PLACE, settings, span, txn};

const TOO_LATE: Result<Point, NotAccepted> = Err(NotAccepted::Rejected(Conflict::Order));

/// A bench, and `N` transactions from the oldest to the youngest.
fn stage<const N: usize>(case: Case) -> (Bench, [Holder; N]) {
    let mut bench = Bench::with(Protocol::Mvt, Settings { case, ..settings() });
    let holders = std::array::from_fn(|number| {
        let new = Holder { id: CommitId([number as u8; 12]), timestamp: Timestamp::ZERO };
        Holder { timestamp: write(&mut bench, new, "").unwrap().timestamp, ..new }
    });
    (bench, holders)
}

fn read(bench: &mut Bench, holder: Holder, word: &str) -> Result<Point, NotAccepted> {
    bench.certifier.lock(bench.now, &Lock { holder, writes: Vec::new(), read: Some(span(word)) })
}

fn write(bench: &mut Bench, holder: Holder, keys: &str) -> Result<Point, NotAccepted> {
    let writes = keys.split_whitespace().map(Into::into).collect();
    bench.certifier.lock(bench.now, &Lock { holder, writes, read: None })
}

fn commit(bench: &mut Bench, holder: Holder, writes: &str) -> Result<Timestamp, NotAccepted> {
    bench.certify(&Commit { holder: Some(holder), ..txn("", 0, writes) })
}

fn blocked<T>(waiter: Holder, blocker: Holder) -> Result<T, NotAccepted> {
    Err(NotAccepted::Blocked(Wait { blocker: blocker.timestamp, turn: waiter.timestamp }))
}

/// Tk has committed Z and not terminated. Tj reads that version and writes X, but has to wait to write Z.
#[test]
fn figure_3_case_1_has_one_committed_version() {
    let (mut bench, [oldest, k, j]) = stage(Case::One);
    commit(&mut bench, k, "z").unwrap();
    assert_eq!(read(&mut bench, j, "z").unwrap().position, Position(1));
    write(&mut bench, j, "x").unwrap();
    assert_eq!(write(&mut bench, j, "z"), blocked(j, k));

    bench.seal();
    assert_eq!(bench.certifier.poll_freed(), None);
    bench.certifier.release(oldest.id);
    assert_eq!(bench.seal(), k.timestamp);
    assert_eq!(bench.certifier.poll_freed(), Some(k.timestamp));
    write(&mut bench, j, "z").unwrap();
}

/// Tj writes over Tk's committed X, and Tl waits for Tj's commit alone.
#[test]
fn figure_4_case_2_has_several() {
    let (mut bench, [_oldest, k, j, l]) = stage(Case::Several);
    commit(&mut bench, k, "x z").unwrap();
    write(&mut bench, j, "x").unwrap();
    assert_eq!(write(&mut bench, l, "x"), blocked(l, j));
    commit(&mut bench, j, "x").unwrap();
    assert_eq!(bench.certifier.poll_freed(), Some(j.timestamp));
    commit(&mut bench, l, "x").unwrap();
    assert_eq!(bench.seal(), Timestamp::ZERO);
}

#[test]
fn a_younger_reader_waits_for_the_writer_and_an_older_one_gets_the_older_version() {
    for word in ["x", "*"] {
        let (mut bench, [older, writer, younger]) = stage(Case::Several);
        write(&mut bench, writer, "x").unwrap();
        assert_eq!(read(&mut bench, younger, word), blocked(younger, writer));
        assert_eq!(read(&mut bench, older, word).unwrap().position, Position(0));
        commit(&mut bench, writer, "x").unwrap();
        assert_eq!(read(&mut bench, younger, word).unwrap().position, Position(1));
        assert_eq!(read(&mut bench, older, word).unwrap().position, Position(0));
    }
}

#[test]
fn a_write_is_too_late_for_any_younger_reader() {
    for (word, has_finished) in [("x", false), ("x", true), ("*", false), ("*", true)] {
        let (mut bench, [_oldest, first, writer, reader]) = stage(Case::Several);
        // What it reads is committed and not terminated, which the paper's constraint overlooks.
        commit(&mut bench, first, "x").unwrap();
        read(&mut bench, reader, word).unwrap();
        if has_finished {
            bench.certifier.release(reader.id);
        }
        (0..3).for_each(|_| _ = bench.seal());
        assert_eq!(commit(&mut bench, writer, "x"), NO_PLACE);
    }
}

#[test]
fn an_older_writer_is_rejected_and_so_nobody_waits_in_a_circle() {
    let (mut bench, [older, younger]) = stage(Case::Several);
    write(&mut bench, older, "x").unwrap();
    write(&mut bench, younger, "y").unwrap();
    assert_eq!(write(&mut bench, younger, "x"), blocked(younger, older));
    assert_eq!(write(&mut bench, older, "y"), TOO_LATE);
    assert_eq!(bench.certifier.poll_freed(), Some(older.timestamp));
    write(&mut bench, younger, "x").unwrap();
    assert_eq!(commit(&mut bench, older, "z"), Err(Conflict::Expired.into()));
}

/// By the paper's rules 2 and 3, each of these two would wait for the other to terminate.
#[test]
fn a_writer_that_commits_before_an_older_reader_terminates_after_it() {
    let (mut bench, [reader, writer]) = stage(Case::Several);
    read(&mut bench, reader, "x").unwrap();
    commit(&mut bench, writer, "x").unwrap();
    assert!(bench.seal() < reader.timestamp);
    commit(&mut bench, reader, "y").unwrap();
    assert_eq!(bench.seal(), writer.timestamp);
    assert_eq!(bench.serial_order(), [2, 1]);
}

#[test]
fn locks_expire_once_they_have_been_in_the_way_for_the_timeout() {
    let timeout = settings().lock_timeout;
    let (mut bench, [vanished, waiter]) = stage(Case::Several);
    write(&mut bench, vanished, "x").unwrap();
    bench.wait(10 * timeout);
    assert_eq!(read(&mut bench, waiter, "x"), blocked(waiter, vanished));
    bench.wait(timeout / 2);
    assert_eq!(bench.certifier.poll_freed(), None);
    bench.wait(timeout / 2);
    assert_eq!(bench.certifier.poll_freed(), Some(vanished.timestamp));
    read(&mut bench, waiter, "x").unwrap();
    assert_eq!(commit(&mut bench, vanished, "x"), Err(Conflict::Expired.into()));
}

#[test]
fn an_idle_transaction_holds_the_seal_back_for_no_longer_than_the_timeout() {
    let (mut bench, [idle]) = stage(Case::Several);
    let committed = bench.update("", "x");
    assert!(bench.seal() < idle.timestamp);
    assert_eq!(bench.wait(settings().lock_timeout), committed);
}

#[test]
fn a_late_copy_of_the_first_request_does_not_bring_lost_locks_back() {
    let (mut bench, [holder]) = stage(Case::Several);
    bench.certifier.release(holder.id);
    write(&mut bench, Holder { timestamp: Timestamp::ZERO, ..holder }, "").unwrap();
    assert_eq!(commit(&mut bench, holder, "x"), Err(Conflict::Expired.into()));
}

#[test]
fn a_full_table_costs_the_oldest_its_locks() {
    let (mut bench, [oldest, greedy]) = stage(Case::Several);
    let wide = "k".repeat(1000);
    let is_served = |n| read(&mut bench, greedy, &format!("{wide}{n}")).is_ok();
    assert!((0..40_000).all(is_served));
    assert_eq!(commit(&mut bench, oldest, "x"), Err(Conflict::Expired.into()));
}
