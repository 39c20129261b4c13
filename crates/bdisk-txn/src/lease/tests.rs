use bdisk_wire::Position;
use bdisk_wire::offline::Mode::*;
use bdisk_wire::uplink;

use super::*;

const MODES: [Mode; 6] =
    [Read, OptimisticRead, Write, WriteOverWriters, WriteOverReaders, OptimisticWrite];

fn id(number: u8) -> CommitId {
    CommitId([number; 12])
}

fn key() -> Span {
    Span::Key("a/k".into())
}

/// Asks at time 0 for 100 µs, and says whether that is granted.
fn ask(table: &mut Table, holder: u8, span: Span, mode: Mode) -> bool {
    table.request(Time(0), id(holder), &[Lease { span, mode, length_us: 100 }], 1).unwrap();
    table.of(id(holder)).last().unwrap().is_held()
}

fn holders(table: &Table) -> Vec<u8> {
    table.entries().iter().filter(|e| e.is_held()).map(|e| e.holder.0[0]).collect()
}

fn commit(read: Option<Span>, written: Option<&str>) -> Commit {
    Commit {
        reads: read.map(|span| uplink::Read { span, as_of: Position(0) }).into_iter().collect(),
        writes: written.map(|k| uplink::Write { key: k.into(), value: None }).into_iter().collect(),
        ..Commit::default()
    }
}

#[test]
fn every_cell_of_the_compatibility_matrix() {
    // A row for the mode that is held, and a column for the one that is asked. L: within LIMIT.
    let matrix = ["YYNYNY", "YYYYYY", "NYLLYY", "YYLLYY", "NYYYYY", "YYYYYY"];
    let prefix = Span::Prefix("a/".into());
    for (held, row) in MODES.into_iter().zip(matrix) {
        for (asked, cell) in MODES.into_iter().zip(row.chars()) {
            for (limit, span) in [(1, key()), (1, prefix.clone()), (2, key())] {
                let mut table = Table::new(limit, Vec::new());
                assert!(ask(&mut table, 1, span, held));
                let expected = cell == 'Y' || cell == 'L' && limit > 1;
                assert_eq!(ask(&mut table, 2, key(), asked), expected, "{held}, {asked}, {limit}");
                assert!(ask(&mut table, 3, Span::Key("b".into()), asked));
            }
        }
    }
}

#[test]
fn every_wait_at_final_validation() {
    // A row for the committer's mode, and a column for the other's. W: it waits. -: they are not both held.
    let waits = ["..-.-.", "..W.W.", "-.....", "W.....", "-.WW..", "W.WW.."];
    for (own, row) in MODES.into_iter().zip(waits) {
        for (other, cell) in MODES.into_iter().zip(row.chars()) {
            let mut table = Table::new(2, Vec::new());
            ask(&mut table, 1, key(), own);
            assert_eq!(ask(&mut table, 2, key(), other), cell != '-', "{own}, {other}");
            let commit =
                if writes(own) { commit(None, Some("a/k")) } else { commit(Some(key()), None) };
            let waits = |holder| table.obstacle(holder, &commit).is_some();
            assert_eq!(waits(Some(id(1))), cell == 'W', "{own}, {other}");
            if matches!(own, OptimisticRead | OptimisticWrite) {
                assert_eq!(waits(None), cell == 'W', "an online commit, {other}");
            }
        }
    }
}

#[test]
fn a_scan_waits_for_a_writer_within_it_unless_the_prefix_is_leased() {
    let prefix = Span::Prefix("a/".into());
    let scan = commit(Some(prefix.clone()), None);
    let mut table = Table::new(1, Vec::new());
    ask(&mut table, 1, Span::Key("a/".into()), Write);
    ask(&mut table, 2, key(), WriteOverReaders);
    assert_eq!(table.obstacle(Some(id(1)), &scan).unwrap().holder, id(2));
    ask(&mut table, 1, prefix, Write);
    assert_eq!(table.obstacle(Some(id(1)), &scan), None);
}

#[test]
fn requests_are_granted_in_order_as_leases_end() {
    let mut table = Table::new(1, Vec::new());
    for (holder, mode) in [(1, Read), (2, Write), (3, Read), (4, OptimisticWrite)] {
        ask(&mut table, holder, key(), mode);
    }
    assert_eq!(holders(&table), [1, 4]);
    table.release(Time(50), id(1));
    table.expire(Time(149));
    assert_eq!(holders(&table), [2]);
    table.expire(Time(150));
    assert_eq!(holders(&table), [3]);
}

#[test]
fn asking_again_extends_nothing_and_the_table_is_bounded() {
    let mut table = Table::new(1, Vec::new());
    let lease = |n: usize| Lease {
        span: Span::Key(n.to_string().as_str().into()),
        mode: Read,
        length_us: 9,
    };
    let all: Vec<_> = (0..CAPACITY).map(lease).collect();
    assert_eq!(table.request(Time(0), id(1), &all, CAPACITY), Ok(()));
    assert_eq!(table.request(Time(5), id(1), &all[..1], 0), Ok(()));
    assert_eq!(table.request(Time(5), id(2), &all[..1], 1), Err(Full));
    table.expire(Time(9));
    assert_eq!(table.request(Time(9), id(2), &all[..2], 1), Err(Full));
    assert_eq!(table.entries(), []);
}

#[test]
fn final_validation_holds_a_lease_over_once() {
    let mut table = Table::new(1, Vec::new());
    ask(&mut table, 1, key(), Write);
    ask(&mut table, 2, key(), Write);
    table.hold_over(id(1), Time(150));
    table.expire(Time(160));
    assert_eq!((holders(&table), table.next_expiry()), (vec![1], None));
    table.unpin(id(1), Time(200));
    table.hold_over(id(1), Time(300));
    table.unpin(id(1), Time(300));
    table.expire(Time(199));
    assert_eq!(holders(&table), [1]);
    table.expire(Time(200));
    assert_eq!(holders(&table), [2]);
}

#[test]
fn a_write_is_barred_where_an_online_commit_would_wait() {
    for mode in MODES {
        let mut table = Table::new(1, Vec::new());
        ask(&mut table, 1, Span::Prefix("a/".into()), mode);
        for key in ["a/k", "b"] {
            let waits = table.obstacle(None, &commit(None, Some(key))).is_some();
            assert_eq!(table.bars_write(key.as_bytes()), waits, "{mode}, {key}");
        }
    }
}
