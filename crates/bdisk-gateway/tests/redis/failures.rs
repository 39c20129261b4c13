//! Agents that cannot write, and servers that have gone.

use std::time::Duration;

use bdisk_agent_driver::Connection;
use bdisk_wire::offline::{Answer, Intent, Lease, Mode, OfflineRequest, Submission};
use bdisk_wire::uplink::{Reply, Request};
use bdisk_wire::{CommitId, Span};

use crate::harness::{Cell, Client, until};

#[test]
fn an_agent_that_only_listens_reads_and_refuses_to_write() {
    let cell = Cell::start();
    let writer = cell.mirror();
    let listener = cell.gateway(cell.agent().mirror("").listen_only(), |_| {});
    Client::of(&writer).script("SET a 1 => +OK");
    let mut client = Client::of(&listener);
    client.until("GET a", "1");
    client.script(
        "DEL absent => -READONLY You can't write against a read only replica.
        MULTI => +OK
        INCR a => -READONLY...
        EXEC => -EXECABORT...
        MULTI => +OK
        GET a => +QUEUED
        EXEC => *[1]
        WATCH a => -READONLY...
        MULTI => +OK
        EXEC => *-1",
    );
}

#[test]
fn a_stale_replica_says_so_to_readers_writers_and_subscribers() {
    let mut cell = Cell::start();
    let gateway = cell.gateway(cell.agent().mirror("").max_age(Duration::from_secs(3)), |_| {});
    let (mut client, mut subscriber) = (Client::of(&gateway), Client::of(&gateway));
    subscriber.until("SUBSCRIBE __keyspace@0__:a", "*[subscribe");
    cell.stop();
    assert!(subscriber.reply().starts_with("-STALE"));
    assert_eq!(subscriber.reply(), "closed");
    client.until("GET a", "-STALE the replica is stale: the copy is");
    client.script(
        "MGET a b => -STALE...
        KEYS * => -STALE...
        SET a 1 => -STALE...
        WATCH a => -STALE...
        SUBSCRIBE __keyspace@0__:a => -STALE...
        PING => +PONG",
    );
    assert_eq!(client.info("bdisk_stale"), 1);
}

#[test]
fn a_write_that_cannot_be_sent_times_out() {
    let mut cell = Cell::start();
    let gateway = cell.gateway(cell.agent().mirror("").timeout(Duration::from_millis(300)), |_| {});
    let mut client = Client::of(&gateway);
    until(|| client.info("bdisk_complete") == 1);
    cell.stop();
    client.script("SET a 1 => -TIMEOUT timed out with nothing committed...");
}

#[test]
fn a_write_to_a_leased_key_fails_at_once_and_alone() {
    let cell = Cell::start();
    cell.runtime.block_on(async {
        let mut uplink = Connection::open(&cell.ticket()).await.unwrap();
        let reply = uplink.call(Request::Offline(OfflineRequest::Mark)).await.unwrap();
        let Reply::Offline(Answer::Mark(mark)) = reply else { panic!("{reply:?}") };
        let leases =
            vec![Lease { span: Span::Key("slot".into()), mode: Mode::Read, length_us: u64::MAX }];
        let (id, intent, steps) = (CommitId([1; 12]), Intent::Validate, Vec::new());
        let submission = Submission { id, mark, stage: 0, intent, steps, leases };
        uplink
            .call(Request::Offline(OfflineRequest::Submit { submission, patience_us: 0 }))
            .await
            .unwrap();
    });
    let gateway = cell.mirror();
    let mut client = Client::of(&gateway);
    client.send_raw("SET a 1\r\nSET slot 1\r\nINCR a\r\n");
    let [before, leased, after] = [(); 3].map(|()| client.reply());
    assert_eq!((&*before, &*after), ("+OK", ":2"));
    assert!(leased.starts_with("-TIMEOUT") && leased.contains("read lease on slot"), "{leased}");
}
