//! Every limit on the uplink, its refusal, and that others go on meanwhile.

use std::iter::{repeat_n, repeat_with};
use std::time::Duration;

use bdisk_server::Limits;
use bdisk_wire::limits::{KEY_BYTES, MESSAGE_BYTES, TRANSACTION_KEYS, VALUE_BYTES};
use bdisk_wire::uplink::RefusalKind::{Busy, Denied, Invalid};
use bdisk_wire::uplink::{Commit, REQUESTS_IN_FLIGHT, Read, Reply, Request};
use bdisk_wire::{Position, Span, Timestamp};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::peer::{Peer, assert_refusal, commit, issue};
use crate::harness::{Cell, PATIENCE, text, until};

async fn limited(adjust: impl FnOnce(&mut Limits)) -> Cell {
    Cell::start_with("", |config| adjust(&mut config.limits)).await
}

async fn peer(cell: &Cell) -> Peer {
    Peer::with(&cell.admin_ticket()).await.unwrap()
}

async fn assert_closed(mut socket: TcpStream) {
    let read = tokio::time::timeout(PATIENCE, socket.read(&mut [0])).await.unwrap();
    assert_eq!(read.unwrap_or(0), 0);
}

/// A cell whose air is taken for minutes, so that every further commit waits; and its epoch.
async fn congested() -> (Cell, u64) {
    let cell = Cell::start("rate = \"80kbit\"\nreports = \"60s\"").await;
    let epoch = cell.status().await.epoch;
    for _ in 0..2 {
        let reply = peer(&cell).await.call(Request::Commit(commit(epoch, 300_000))).await;
        assert!(matches!(reply, Reply::Accepted(_)));
    }
    (cell, epoch)
}

#[tokio::test]
async fn connections_of_a_ticket_and_of_the_server() {
    let cell = limited(|limits| (limits.connections, limits.ticket_connections) = (3, 2)).await;
    let (first, second) = (issue(&cell, "first", &[]).await, cell.admin_ticket());
    until(async || cell.status().await.connections == 0).await;
    let open = [Peer::with(&first).await.unwrap(), Peer::with(&first).await.unwrap()];
    assert_refusal(Peer::with(&first).await.err().unwrap(), Busy, "ticket is at its limit of 2");
    let _last = Peer::with(&second).await.unwrap();
    assert_refusal(Peer::with(&second).await.err().unwrap(), Busy, "server is at its limit of 3");
    drop(open);
    cell.put(&[("k", "v")]).await;
}

#[tokio::test]
async fn time_for_a_handshake() {
    let cell = limited(|limits| limits.handshake_time = Duration::from_secs(4)).await;
    let silent = TcpStream::connect(cell.server().uplink_address()).await.unwrap();
    let mut stranger = Peer::stranger(&cell.admin_ticket()).await;
    assert_refusal(stranger.greeting().await.unwrap_err(), Busy, "within the limit of 4s");
    assert_closed(silent).await;
    until(async || cell.status().await.refused == 2).await;
}

#[tokio::test]
async fn idle_handshakes_give_way_to_new_ones() {
    let cell =
        limited(|limits| (limits.handshakes, limits.handshake_time) = (4, 9 * PATIENCE)).await;
    let mut idle = Vec::new();
    for _ in 0..5 {
        idle.push(TcpStream::connect(cell.server().uplink_address()).await.unwrap());
    }
    assert_closed(idle.remove(0)).await;
    cell.put(&[("k", "v")]).await;
}

#[tokio::test]
async fn the_length_of_a_message() {
    let cell = Cell::start("").await;
    for len in [MESSAGE_BYTES as u32 + 1, u32::MAX] {
        let mut peer = peer(&cell).await;
        peer.send_bytes(&len.to_be_bytes()).await;
        peer.assert_ended(Invalid, "past the limit of 17 MiB").await;
    }
    let mut stranger = Peer::stranger(&cell.admin_ticket()).await;
    stranger.send_bytes(&257u32.to_be_bytes()).await;
    assert_refusal(stranger.greeting().await.unwrap_err(), Denied, "must begin with a ticket");
}

#[tokio::test]
async fn time_for_a_request_to_arrive() {
    let cell = limited(|limits| limits.transfer_time = Duration::from_millis(500)).await;
    let mut peer = peer(&cell).await;
    peer.send_bytes(&[0, 0, 0, 9, 1]).await;
    peer.assert_ended(Busy, "too long to arrive").await;
}

#[tokio::test]
async fn no_size_order_position_or_timestamp_is_taken_on_trust() {
    fn read(as_of: u64) -> Vec<Read> {
        vec![Read { span: Span::Key("k".into()), as_of: Position(as_of) }]
    }
    type Spoil = fn(&mut Commit);

    let cell = Cell::start("").await;
    let (mut peer, epoch) = (peer(&cell).await, cell.status().await.epoch);
    let beyond = "beyond the server's clock";
    let cases: [(Spoil, &str); 9] = [
        (|c| c.floor = Timestamp(1), beyond),
        (|c| c.floor = Timestamp::MAX, beyond),
        (|c| c.sent_after = Position(u64::MAX), beyond),
        (|c| c.reads = read(1), beyond),
        (|c| c.unchanged = read(u64::MAX), beyond),
        (|c| c.reads = [read(0), read(0)].concat(), "out of order or repeated"),
        (|c| c.writes[0].key = vec![0; KEY_BYTES + 1].into(), "limit of 1 KiB"),
        (|c| c.writes[0].value = Some(vec![0; VALUE_BYTES + 1].into()), "limit of 1 MiB"),
        (|c| c.writes = vec![c.writes[0].clone(); TRANSACTION_KEYS + 1], "over 10,000 keys"),
    ];
    for (spoil, phrase) in cases {
        let mut commit = commit(epoch, 1);
        spoil(&mut commit);
        assert_refusal(peer.call(Request::Commit(commit)).await, Invalid, phrase);
    }
    let long = Span::Key(vec![0; 2 * KEY_BYTES].into()).range();
    assert_refusal(peer.call(Request::Pull(long)).await, Invalid, "limit of 1 KiB");
    let (after, through) = (Position(u64::MAX), Position(0));
    for (after, through) in [(after, through), (through, after)] {
        assert_eq!(peer.call(Request::Repair { after, through }).await, Reply::Done);
    }
    peer.send_frames([vec![1, 99]]).await;
    assert_refusal(peer.reply().await.body, Invalid, "malformed");
    assert_eq!(cell.status().await.report, 0);

    assert!(matches!(peer.call(Request::Commit(commit(epoch, 1))).await, Reply::Accepted(_)));
    peer.send_frames([vec![]]).await;
    peer.assert_ended(Invalid, "tag").await;
}

#[tokio::test]
async fn requests_in_flight() {
    let (cell, epoch) = congested().await;
    let mut peer = peer(&cell).await;
    peer.send(repeat_with(|| Request::Commit(commit(epoch, 1))).take(REQUESTS_IN_FLIGHT + 1)).await;
    let reply = peer.reply().await;
    assert_eq!(reply.tag, 257);
    assert_refusal(reply.body, Busy, "limit of 256 requests in flight");
}

#[tokio::test]
async fn the_work_that_a_ticket_has_waiting_over_all_its_connections() {
    let (cell, epoch) = congested().await;
    let greedy = issue(&cell, "greedy", &[""]).await;
    let (before, len, mut peers) = (cell.status().await.uplink_bytes, 128 << 10, Vec::new());
    for _ in 0..70 {
        let mut peer = Peer::with(&greedy).await.unwrap();
        peer.send([Request::Commit(commit(epoch, len))]).await;
        peers.push(peer);
    }
    until(async || {
        let status = cell.status().await;
        status.uplink_bytes > before + 70 * len as u64 && status.waiting_commits >= 64
    })
    .await;
    assert!(matches!(peer(&cell).await.call(Request::Sync).await, Reply::Synced(_)));
    assert_eq!(cell.status().await.waiting_commits, 64);
}

#[tokio::test]
async fn commits_that_read_a_prefix_wait_at_the_engine_only_eight_at_a_time() {
    let (cell, epoch) = congested().await;
    let reads = vec![Read { span: Span::Prefix("".into()), as_of: Position(0) }];
    let scanning = || Request::Commit(Commit { reads: reads.clone(), ..commit(epoch, 1) });
    let mut greedy = peer(&cell).await;
    greedy.send(repeat_with(scanning).take(100)).await;
    until(async || cell.status().await.waiting_commits >= 8).await;
    assert!(matches!(peer(&cell).await.call(Request::Sync).await, Reply::Synced(_)));
    assert_eq!(cell.status().await.waiting_commits, 8);
}

#[tokio::test]
async fn the_rate_of_a_ticket() {
    let cell = limited(|limits| limits.ticket_requests_per_second = 2).await;
    let ticket = issue(&cell, "greedy", &[""]).await;
    let mut greedy = Peer::with(&ticket).await.unwrap();
    greedy.send(repeat_n(Request::Sync, 250)).await;
    let mut reply = greedy.reply().await.body;
    while let Reply::Synced(_) = reply {
        reply = greedy.reply().await.body;
    }
    assert_refusal(reply, Busy, "limit of 2 requests a second");
    assert!(matches!(peer(&cell).await.call(Request::Sync).await, Reply::Synced(_)));
    // An agent waits for its turn, and its caller sees no error.
    crate::harness::patient(ticket).connect().await.unwrap().put("k", "v").await.unwrap();
}

/// Asks for far more than the sockets between the two ends can hold.
async fn never_reading(cell: &Cell) -> Peer {
    cell.put(&[("large", &"v".repeat(250_000))]).await;
    let mut peer = peer(cell).await;
    peer.send(repeat_n(Request::Pull(Span::Key("large".into()).range()), 250)).await;
    until(async || cell.status().await.pulls >= 8).await;
    peer
}

#[tokio::test]
async fn a_peer_that_never_reads_holds_up_nobody_not_even_on_its_own_ticket() {
    let cell = limited(|limits| limits.transfer_time = 9 * PATIENCE).await;
    let _stuck = never_reading(&cell).await;
    cell.put(&[("k", "v")]).await;
    let agent = cell.builder().connect().await.unwrap();
    agent.sync().await.unwrap();
    assert_eq!(text(agent.get("k").await.unwrap()).unwrap(), "v");
    assert!(cell.status().await.pulls < 250);
}

#[tokio::test]
async fn a_peer_that_never_reads_is_cut_off() {
    let cell = limited(|limits| limits.transfer_time = Duration::from_secs(2)).await;
    let _stuck = never_reading(&cell).await;
    until(async || cell.status().await.connections == 0).await;
}
