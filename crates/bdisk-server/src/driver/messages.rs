//! What the threads and tasks of a server send each other.

use std::net::SocketAddr;

use bdisk_net::BroadcastKey;
use bdisk_schedule::Schedule;
use bdisk_steps::Rows;
use bdisk_wire::uplink::{Request, Welcome};
use bdisk_wire::{Position, Span};
use crossbeam_channel as channel;
use tokio::sync::{mpsc, oneshot};

use super::responder::Responder;
use crate::core::{JobResult, LogUpdate};
use crate::store::{Batch, StoreRequest};
use crate::{Error, Status};

/// What the engine is told. The queue needs no bound of its own: each request holds a permit of its connection.
pub(super) enum Input {
    /// A request from an agent's connection.
    Request(Responder, Request),
    /// A handshake needs its greeting.
    Welcome(oneshot::Sender<Welcome>),
    /// The server itself waits until its store has been read once more.
    CatchUp(Responder),

    /// The store has made this batch durable.
    Stored(Batch),
    /// The embedded store has failed, for good.
    StoreFailed(String),
    /// The log of the shared store has grown.
    LogAdvanced,
    /// The result of reading that log, and where commits go unless this server leads.
    LogRead(Box<LogUpdate>, Route),
    /// Why the shared store takes no commits, or `None` when it does again.
    StoreUnusable(Option<String>),
    /// The shared store has not confirmed a batch, so this server no longer leads.
    LeadLost,
    /// The server must stop for this reason, such as a store that lacks commits which were aired.
    Fatal(String),

    /// An offline step reads a span.
    JobRead(Span, channel::Sender<(Position, Rows)>),
    /// A job has ended, which was handed out in this run.
    JobDone(u32, JobResult),

    Status(oneshot::Sender<Status>),
    Reschedule(Box<Schedule>, oneshot::Sender<Result<(), Error>>),
    Encrypt(BroadcastKey),
    TicketRevoked(String),
    Stop,
}

/// The core has one store request out at a time, which bounds the queue. It closes when the engine ends.
pub(super) type StoreRequests = mpsc::UnboundedReceiver<StoreRequest>;

/// Where commits go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Route {
    Here,
    /// To the server at this address, if it is still in this run.
    Leader {
        address: SocketAddr,
        run: u32,
    },
    Unknown,
}

/// The server's run, and where commits go in it. Every connection ends when this changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Routing {
    pub(super) run: u32,
    pub(super) route: Route,
}
