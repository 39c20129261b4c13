//! The uplink frame by frame, for what an honest agent never sends.

use bdisk_agent::{Result, Ticket};
use bdisk_agent_driver::{Connection, ticket_fields};
use bdisk_net::frame;
use bdisk_net::tls::{self, ClientStream};
use bdisk_wire::uplink::{
    self, Admin, Commit, Greeting, Hello, Refusal, RefusalKind, Reply, Request, Tagged, Write,
};
use bdisk_wire::{CommitId, Position, Timestamp, decode, encode};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cell, PATIENCE};

pub(super) async fn admin(cell: &Cell, request: Admin) -> Result<Reply> {
    Connection::open(&cell.admin_ticket()).await?.call(Request::Admin(request)).await
}

pub(super) async fn issue(cell: &Cell, name: &str, prefixes: &[&str]) -> Ticket {
    let write = prefixes.iter().map(|&prefix| prefix.into()).collect();
    match admin(cell, Admin::IssueTicket { name: name.into(), write }).await {
        Ok(Reply::Text(file)) => file.parse().unwrap(),
        other => panic!("{other:?}"),
    }
}

/// A valid commit of one value of this length.
pub(super) fn commit(epoch: u64, len: usize) -> Commit {
    Commit {
        id: CommitId(bdisk_net::random()),
        epoch,
        sent_after: Position(0),
        floor: Timestamp::ZERO,
        reads: Vec::new(),
        unchanged: Vec::new(),
        writes: vec![Write { key: "k".into(), value: Some(vec![b'v'; len].into()) }],
        due_in_us: None,
        holder: None,
        expires_at: None,
    }
}

#[track_caller]
pub(super) fn assert_refusal(reply: impl Into<Reply>, kind: RefusalKind, phrase: &str) {
    match reply.into() {
        Reply::Refused(refusal) if refusal.kind == kind && refusal.message.contains(phrase) => {}
        other => panic!("expected {kind:?} with `{phrase}`, got {other:?}"),
    }
}

pub(super) struct Peer(ClientStream);

impl Peer {
    /// A connection that has shown no ticket.
    pub(super) async fn stranger(ticket: &Ticket) -> Self {
        let access = ticket_fields(ticket).uplink.as_ref().unwrap();
        Self(tls::connect(access.address, access.certificate_sha256).await.unwrap())
    }

    pub(super) async fn with(ticket: &Ticket) -> Result<Self, Refusal> {
        let mut peer = Self::stranger(ticket).await;
        let token = ticket_fields(ticket).uplink.as_ref().unwrap().token.0;
        peer.send_frames([encode(&Hello { version: uplink::VERSION, token })]).await;
        peer.greeting().await.map(|()| peer)
    }

    pub(super) async fn greeting(&mut self) -> Result<(), Refusal> {
        decode::<Greeting>(&self.frame().await.unwrap()).unwrap().map(drop)
    }

    pub(super) async fn send_bytes(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
        self.0.flush().await.unwrap();
    }

    pub(super) async fn send_frames(&mut self, bodies: impl IntoIterator<Item = Vec<u8>>) {
        let mut bytes = Vec::new();
        bodies.into_iter().for_each(|body| frame::append(&mut bytes, &body));
        self.send_bytes(&bytes).await;
    }

    /// Sends requests with the tags 1, 2 and so on.
    pub(super) async fn send(&mut self, requests: impl IntoIterator<Item = Request>) {
        let tagged = requests.into_iter().zip(1..).map(|(body, tag)| Tagged { tag, body });
        self.send_frames(tagged.map(|request| encode(&request))).await;
    }

    pub(super) async fn reply(&mut self) -> Tagged<Reply> {
        decode(&self.frame().await.expect("the server hung up")).unwrap()
    }

    pub(super) async fn call(&mut self, request: Request) -> Reply {
        self.send([request]).await;
        self.reply().await.body
    }

    /// Asserts that the server gives this reason, and hangs up.
    pub(super) async fn assert_ended(mut self, kind: RefusalKind, phrase: &str) {
        let last = self.reply().await;
        assert_eq!(last.tag, 0);
        assert_refusal(last.body, kind, phrase);
        assert_eq!(self.frame().await, None);
    }

    async fn frame(&mut self) -> Option<Vec<u8>> {
        let read = tokio::time::timeout(PATIENCE, frame::read(&mut self.0, usize::MAX));
        read.await.expect("the server said nothing").ok().flatten().map(Vec::from)
    }
}
