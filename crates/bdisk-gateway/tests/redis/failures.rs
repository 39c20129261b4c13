//! Agents that cannot write, and servers that have gone.

use std::time::Duration;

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
