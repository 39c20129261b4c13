//! Dependency lists.

use bdisk_txn::dependency::{Consistency, consistency};
use bdisk_txn::{Doomed, Finish, Level, Options, Protocol, Provenance, Settings, Validator};
use bdisk_wire::Timestamp;

use crate::bench::{Bench, NO_PLACE, settings, span};

fn bench(window: usize) -> Bench {
    let mut bench = Bench::with(Protocol::Dependency, Settings { window, ..settings() });
    bench.update("", "x");
    bench.update("", "y");
    bench
}

/// A transaction that has read `key`, and hears no report from then on.
fn deaf_reader(bench: &mut Bench, level: Level, key: &str) -> Validator {
    let mut reader = Validator::new(Protocol::Dependency, Options { level, ..Options::default() });
    bench.read(&mut reader, key).unwrap();
    reader.lapse(&bench.stamp());
    reader
}

/// T2 read the x that T1 overwrote and T3 read T1's y, so T2 → T1 → T3. Who read the old x cannot go on to T3's z.
#[test]
fn figure_1_an_indirect_dependency_shows_in_the_list() {
    let mut bench = bench(8);
    let mut reader = deaf_reader(&mut bench, Level::UpdateConsistent, "x");
    let t1 = bench.update("", "x y");
    let t3 = bench.update("y", "z");
    let list = bench.certifier.dependencies(b"z").unwrap();
    assert_eq!(list.writes, [("x".into(), t1), ("y".into(), t1), ("z".into(), t3)]);
    assert_eq!(bench.read(&mut reader, "z"), Err(Doomed));
}

#[test]
fn a_cache_hit_is_checked_like_a_pull() {
    let mut bench = bench(8);
    let (cached, last) = (bench.latest(&span("x")), bench.stamp());
    bench.update("", "x y");
    let mut reader = deaf_reader(&mut bench, Level::UpdateConsistent, "y");
    let from_cache = Provenance { dependencies: None, lapsed: Some(&last) };
    assert_eq!(reader.read(&span("x"), cached, from_cache), Err(Doomed));
}

#[test]
fn a_list_keeps_the_newest_writes_and_says_what_it_cut() {
    let mut bench = bench(2);
    let mut reader = deaf_reader(&mut bench, Level::UpdateConsistent, "x");
    let overwritten = bench.update("", "x");
    let a = bench.update("x", "a");
    let b = bench.update("a y", "b");
    let list = bench.certifier.dependencies(b"b").unwrap();
    assert_eq!(list.writes, [("a".into(), a), ("b".into(), b)]);
    assert_eq!(list.cut, overwritten);
    assert_eq!(consistency(&list, &span("a"), overwritten), Consistency::Stale);
    assert_eq!(consistency(&list, &span("x"), Timestamp(1)), Consistency::Doubtful);
    assert_eq!(consistency(&list, &span("x"), overwritten), Consistency::Consistent);
    assert_eq!(bench.read(&mut reader, "b"), Err(Doomed));
}

#[test]
fn a_reader_precedes_whoever_overwrites_what_it_read() {
    for read in ["y", "y*"] {
        let mut bench = bench(8);
        let mut reader = deaf_reader(&mut bench, Level::UpdateConsistent, "x");
        bench.update(read, "x");
        bench.update("", "y");
        assert_eq!(bench.read(&mut reader, "y"), Err(Doomed));
    }
}

#[test]
fn only_the_weaker_level_lets_two_readers_see_two_updates_in_opposite_orders() {
    for level in [Level::UpdateConsistent, Level::Serializable] {
        let mut bench = bench(8);
        let readers = ["x", "y"].map(|key| deaf_reader(&mut bench, level, key));
        bench.update("", "x");
        bench.update("", "y");
        for (mut reader, other) in readers.into_iter().zip(["y", "x"]) {
            bench.read(&mut reader, other).unwrap();
            let finish = reader.finish_read_only(bench.seal());
            if level == Level::UpdateConsistent {
                assert_eq!(finish, Ok(Finish::Here));
            } else {
                assert_eq!(finish, Ok(Finish::AtServer));
                assert_eq!(bench.certify(&reader.commit(bench.position())), NO_PLACE);
            }
        }
    }
}

#[test]
fn the_server_commits_a_reader_whose_doubt_was_groundless() {
    let mut bench = bench(8);
    let mut reader = deaf_reader(&mut bench, Level::Serializable, "x");
    bench.update("", "y");
    bench.read(&mut reader, "y").unwrap();
    assert_eq!(reader.finish_read_only(bench.seal()), Ok(Finish::AtServer));
    assert!(bench.certify(&reader.commit(bench.position())).is_ok());
}

#[test]
fn an_update_is_aborted_early_by_a_list_but_not_by_a_doubt() {
    for (window, expected) in [(8, Err(Doomed)), (0, Ok(()))] {
        let mut bench = bench(window);
        let mut update = deaf_reader(&mut bench, Level::Serializable, "x");
        update.write(&"x".into(), bench.seal()).unwrap();
        bench.update("", "x y");
        assert_eq!(bench.read(&mut update, "y"), expected);
    }
}

#[test]
fn lists_start_anew_at_their_bound_and_admit_what_they_forgot() {
    let mut bench = bench(8);
    let overwritten = bench.update("", "x");
    let wide = "k".repeat(1000);
    for position in 4..70_000 {
        let filler = crate::bench::txn("", 0, &format!("{wide}{}", position % 2));
        bench.certifier.certify(bench.now, &filler, bdisk_wire::Position(position)).unwrap();
        if bench.certifier.dependencies(b"x").is_none() {
            let next = crate::bench::txn("x", position, "y");
            bench.certifier.certify(bench.now, &next, bdisk_wire::Position(position + 1)).unwrap();
            assert!(bench.certifier.dependencies(b"y").unwrap().cut >= overwritten);
            return;
        }
    }
    panic!("the lists grew past their bound");
}
