//! These need a PostgreSQL that they may make databases in, named by `BDISK_TEST_STORE`.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bdisk_net::{Cell, Groups};
use bdisk_txn::Protocol;
use bdisk_wire::Blob;

use super::session::{LONG_PATIENCE, Session};
use super::*;
use crate::keyring::Keyring;
use crate::store::contract::{Home, START, batch, started, test_contract};
use crate::store::{Batch, LogRead, Store, Stored, Tail};

struct Database(StoreUrl);

impl Database {
    fn membership(&self) -> Membership {
        static PORT: AtomicU16 = AtomicU16::new(1);
        let uplink = ([127, 0, 0, 1], PORT.fetch_add(1, Relaxed)).into();
        let groups = Groups::new(([239, 0, 0, 1], SocketAddr::port(&uplink)).into()).unwrap();
        Membership {
            url: self.0.clone(),
            cell: Cell { groups, source: None, uplink },
            peer_address: uplink,
            protocol: Protocol::default(),
            log_bytes: 16 << 10,
            alarm: Alarm::new(&self.0),
        }
    }

    fn join(&self) -> Member {
        Member::join(&self.membership()).unwrap()
    }

    fn execute(&self, statements: &str) {
        let session = Session::open(&self.0, LONG_PATIENCE).unwrap();
        session.wait(session.client.batch_execute(statements)).unwrap();
    }
}

impl Home for Database {
    type Store = Member;

    fn create(epoch: u64, last: Point, rows: Vec<(Blob, Stored)>) -> Self {
        let url = std::env::var("BDISK_TEST_STORE").expect("tools/postgres-test sets it");
        let name = format!("test_{}", hex::encode(bdisk_net::random::<8>()));
        Self(url.parse().unwrap()).execute(&format!("create database {name}"));
        let database = Self(format!("{url}&dbname={name}").parse().unwrap());
        let keyring = Keyring::generate().unwrap().to_toml();
        assert!(
            create(&database.0, || Ok(keyring), epoch, last, rows.into_iter().map(Ok)).unwrap()
        );
        database
    }

    fn open(&self) -> Member {
        let member = self.join();
        let limit = Instant::now() + Duration::from_secs(60);
        while !member.try_to_lead().unwrap() {
            assert!(Instant::now() < limit, "the last leader's lock is still held");
        }
        member
    }
}

test_contract!(Database, #[ignore = "needs PostgreSQL"]);

fn tail(member: &Member, after: Point, bytes: usize) -> Option<Tail> {
    member.read(LogRead { after: after.position, bytes }).unwrap().tail
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_deposed_leader_changes_nothing_even_with_the_lock() {
    let (database, old) = started::<Database>();
    let new = database.join();
    assert!(!new.try_to_lead().unwrap());
    new.start().unwrap();

    let writes = batch(START, &[&[(b"a", Some(b"1")), (b"old", None)]]);
    let seals = Batch { seal: Timestamp(999), ..batch(START, &[]) };
    for fenced in [writes, seals, batch(START, &[])] {
        assert_eq!(
            old.write(&fenced).unwrap_err().to_string(),
            "another server has taken the lead"
        );
    }
    let tail = tail(&new, START, 1).unwrap();
    assert_eq!((tail.commits, tail.seal, tail.last), (vec![], START.timestamp, START));
    let keys: Vec<_> = new.snapshot().unwrap().1.map(|row| row.unwrap().0).collect();
    assert_eq!(keys, ["old".into()]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_silent_leader_loses_its_lock() {
    let (database, silent) = started::<Database>();
    let _next = database.open();
    silent.write(&batch(START, &[])).unwrap_err();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_time_allowed_for_a_large_batch_ends_with_it() {
    let (_database, leader) = started::<Database>();
    let value = vec![7; 1 << 20];
    leader.write(&batch(START, &[&[(b"a", Some(&value))], &[(b"b", Some(&value))]])).unwrap();
    let setting = leader.session.client.query_one_scalar("show idle_session_timeout", &[]);
    assert_eq!(leader.session.ask::<String>(setting).unwrap(), "3s");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_log_has_whole_batches_with_their_seals_until_it_is_trimmed() {
    let (database, leader) = started::<Database>();
    let follower = database.join();
    let first = Batch { seal: START.timestamp, ..batch(START, &[&[(b"a", Some(b"1"))], &[]]) };
    let second = Batch { seal: first.last.timestamp, ..batch(first.last, &[&[(b"a", None)]]) };
    let sealing = Batch { seal: second.last.timestamp, ..batch(second.last, &[]) };
    [&first, &second, &sealing].into_iter().for_each(|batch| leader.write(batch).unwrap());

    let both = [&first.commits[..], &second.commits].concat();
    for (bytes, commits, seal) in [
        (0, &[][..], Timestamp::ZERO),
        (1, &first.commits, first.seal),
        (9999, &both, sealing.seal),
    ] {
        let tail = tail(&follower, START, bytes).unwrap();
        assert_eq!((&tail.commits[..], tail.seal, tail.last), (commits, seal, second.last));
    }

    let mut points = vec![second.last];
    for index in 0..40 {
        let next = batch(points[index], &[&[]]);
        leader.write(&next).unwrap();
        points.push(next.last);
    }
    assert!(tail(&follower, points[10], 1).is_none());
    assert_eq!(tail(&follower, points[30], 1).unwrap().commits.len(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn cells_need_groups_of_their_own_and_one_protocol() {
    let database = Database::create(1, START, Vec::new());
    let first = database.membership();
    let _member = Member::join(&first).unwrap();
    for group in [first.cell.groups.reports(), first.cell.groups.pages()] {
        let cell = Cell { groups: Groups::new(group).unwrap(), ..first.cell };
        let refusal = Member::join(&Membership { cell, ..first.clone() }).err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::AddrInUse);
    }
    let other = Membership { protocol: "sg".parse().unwrap(), ..database.membership() };
    assert!(Member::join(&other).err().unwrap().to_string().contains("--protocol pvto"));
    assert_eq!(database.join().roster().unwrap().cells.len(), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_newer_schema_is_refused_and_an_existing_one_never_replaced() {
    let database = Database::create(1, START, Vec::new());
    let again =
        || create(&database.0, || Ok(String::new()), 2, Point::default(), std::iter::empty());
    assert!(!again().unwrap());
    assert_eq!(snapshot(&database.0).unwrap().last, START);
    database.execute("update bdisk.format set version = 2");
    for error in [again().unwrap_err(), Member::join(&database.membership()).err().unwrap()] {
        assert!(error.to_string().contains("has version 2"), "{error}");
    }
}
