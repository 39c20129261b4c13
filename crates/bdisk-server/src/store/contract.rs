//! One suite for both stores. `tools/postgres-test` runs the half that needs PostgreSQL.

use bdisk_wire::uplink::Write;

use super::*;

const EPOCH: u64 = 7;
pub(super) const START: Point = Point { position: Position(40), timestamp: Timestamp(400) };

/// A place for one database.
pub(super) trait Home: Sized {
    type Store: Store;

    fn create(epoch: u64, last: Point, rows: Vec<(Blob, Stored)>) -> Self;

    /// As a server that starts does, after the last one has gone.
    fn open(&self) -> Self::Store;
}

/// Makes a test of every case for this kind of [`Home`].
macro_rules! test_contract {
    ($home:ty $(, #[$attribute:meta])?) => {
        $crate::store::contract::test_contract!(@each $home, [$(#[$attribute])?],
            a_new_store_holds_what_it_was_given
            batches_outlast_a_restart
            each_start_begins_a_term
            records_stay_out_of_the_rows
            a_snapshot_ignores_later_batches
            the_latest_receipts_are_kept
        );
    };
    (@each $home:ty, $attributes:tt, $($case:ident)*) => {
        $($crate::store::contract::test_contract!(@one $home, $attributes, $case);)*
    };
    (@one $home:ty, [$($attribute:tt)*], $case:ident) => {
        #[test]
        $($attribute)*
        fn $case() {
            $crate::store::contract::$case::<$home>();
        }
    };
}
pub(super) use test_contract;

pub(super) type Pairs<'a> = &'a [(&'a [u8], Option<&'a [u8]>)];

/// A batch of these commits, after `last`.
pub(super) fn batch(mut last: Point, commits: &[Pairs<'_>]) -> Batch {
    let commits = commits.iter().map(|pairs| {
        last =
            Point { position: last.position.next(), timestamp: Timestamp(last.timestamp.0 + 10) };
        let write = |&(key, value): &(&[u8], Option<&[u8]>)| Write {
            key: key.into(),
            value: value.map(Blob::from),
        };
        let mut id = CommitId::default();
        id.0[..8].copy_from_slice(&last.position.0.to_be_bytes());
        Accepted {
            receipt: Receipt { id, point: last },
            reads: vec![Span::Prefix("read".into())],
            writes: pairs.iter().map(write).collect(),
            precedes: [2].into_iter().collect(),
        }
    });
    Batch { commits: commits.collect(), last, ..Batch::default() }
}

fn row(key: &[u8], version: u64, value: &[u8]) -> (Blob, Stored) {
    (key.into(), Stored { version: Timestamp(version), value: value.into() })
}

fn rows(store: &impl Store) -> Vec<(Blob, Stored)> {
    store.snapshot().unwrap().1.map(Result::unwrap).collect()
}

pub(super) fn started<H: Home>() -> (H, H::Store) {
    let home = H::create(EPOCH, START, vec![row(b"old", 5, b"row")]);
    let store = home.open();
    store.start().unwrap();
    (home, store)
}

pub(super) fn a_new_store_holds_what_it_was_given<H: Home>() {
    let (longest, largest) = (vec![0xff; 1 << 10], vec![0; 1 << 20]);
    let given = vec![
        row(b"", 1, b""),
        row(b"\0", 2, b"\0\\'"),
        row(b"B", 3, b"'; drop table bdisk.keys; --"),
        row(b"a", 4, b"\xff"),
        row(&longest, 5, &largest),
    ];
    let home = H::create(EPOCH, START, given.clone());
    let store = home.open();
    let (number, recovered) = store.start().unwrap();
    assert_eq!((number.epoch, recovered.last), (EPOCH, START));
    assert_eq!((recovered.receipts, recovered.records), (vec![], vec![]));
    assert_eq!(rows(&store), given);
}

pub(super) fn batches_outlast_a_restart<H: Home>() {
    let (home, store) = started::<H>();
    let first = batch(
        START,
        &[
            &[(b"a", Some(b"1")), (b"b", Some(b"1")), (b"old", None)],
            &[(b"a", Some(b"2")), (b"b", None), (b"never", None)],
        ],
    );
    let second = batch(first.last, &[&[(b"c", None)], &[(b"c", Some(b""))], &[]]);
    store.write(&first).unwrap();
    store.write(&second).unwrap();
    drop(store);

    let mut runs = Vec::new();
    for _ in 0..2 {
        let store = home.open();
        let (number, recovered) = store.start().unwrap();
        let receipts = first.commits.iter().chain(&second.commits).map(|commit| commit.receipt);
        assert_eq!((recovered.last, recovered.receipts), (second.last, receipts.collect()));
        assert_eq!(rows(&store), [row(b"a", 420, b"2"), row(b"c", 440, b"")]);
        runs.push(number.run);
    }
    assert!(1 < runs[0] && runs[0] < runs[1], "{runs:?}");
}

pub(super) fn each_start_begins_a_term<H: Home>() {
    let home = H::create(EPOCH, START, Vec::new());
    let (store, written) = (home.open(), batch(START, &[&[]]));
    let first = store.start().unwrap().1.lineage;
    store.write(&written).unwrap();
    drop(store);

    let second = home.open().start().unwrap().1.lineage;
    assert_eq!(second.continues(&first, written.last.position), Some(true));
    assert_eq!(second.continues(&first, written.last.position.next()), Some(false));
}

pub(super) fn records_stay_out_of_the_rows<H: Home>() {
    let (home, store) = started::<H>();
    for changes in [[("a", Some("1")), ("b", Some("2"))], [("a", None), ("b", Some("3"))]] {
        let record = |(name, value): (&str, Option<&str>)| Record {
            name: name.into(),
            value: value.map(Blob::from),
        };
        store.write(&Batch { records: changes.map(record).into(), ..batch(START, &[]) }).unwrap();
    }
    drop(store);

    let store = home.open();
    let (_, recovered) = store.start().unwrap();
    assert_eq!((recovered.last, recovered.records), (START, vec![("b".into(), "3".into())]));
    assert_eq!(rows(&store), [row(b"old", 5, b"row")]);
}

pub(super) fn a_snapshot_ignores_later_batches<H: Home>() {
    let (_home, store) = started::<H>();
    let (last, snapshot) = store.snapshot().unwrap();
    store.write(&batch(START, &[&[(b"new", Some(b"row")), (b"old", None)]])).unwrap();
    assert_eq!(last, START);
    assert_eq!(snapshot.map(Result::unwrap).collect::<Vec<_>>(), [row(b"old", 5, b"row")]);
    assert_eq!(rows(&store), [row(b"new", 410, b"row")]);
}

pub(super) fn the_latest_receipts_are_kept<H: Home>() {
    let (home, store) = started::<H>();
    let mut last = START;
    for _ in 0..6 {
        let batch = batch(last, &vec![&[][..]; 60_000]);
        store.write(&batch).unwrap();
        last = batch.last;
    }
    drop(store);

    let (_, recovered) = home.open().start().unwrap();
    let positions = recovered.receipts.iter().map(|receipt| receipt.point.position.0);
    assert!(positions.eq(last.position.0 + 1 - RECEIPTS_KEPT..=last.position.0));
}
