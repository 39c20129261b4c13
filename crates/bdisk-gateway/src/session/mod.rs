//! One client's state, and where each of its requests goes.

mod about;
mod block;
mod greeting;
mod subscriptions;

use std::sync::Arc;

use bdisk_agent_driver::AgentExt;
use bdisk_wire::Blob;

use self::block::{Block, Watched};
use self::subscriptions::Subscriptions;
use crate::command::{Action, Command, Control, Op};
use crate::data::{self, Job, Receipt};
use crate::limits::PIPELINED_WRITES;
use crate::notify::{Kind, Mailbox};
use crate::resp::{Malformed, Protocol, Refusal, Replies, Request, is};
use crate::shared::Shared;

pub(crate) struct Session {
    shared: Arc<Shared>,
    id: u64,
    name: Option<Blob>,
    /// The client has yet to give the password.
    pub(crate) needs_password: bool,
    /// No further request is to be read.
    pub(crate) is_over: bool,
    pub(crate) out: Replies,
    /// Writes whose replies come before any other. A pipeline of them shares commits.
    receipts: Vec<Receipt>,
    block: Option<Block>,
    watched: Watched,
    subscriptions: Subscriptions,
}

impl Session {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        let id = shared.next_client_id();
        Self {
            id,
            name: None,
            needs_password: shared.password.is_some(),
            is_over: false,
            out: Replies::default(),
            receipts: Vec::new(),
            block: None,
            watched: Watched::default(),
            subscriptions: Subscriptions::new(id),
            shared,
        }
    }

    /// Answers a GET that needs no waiting, straight from the mirror into the output. False for all else.
    pub(crate) fn answer_at_once(&mut self, request: &Request) -> bool {
        let is_plain_get = request.len() == 2
            && is(&request[0], "get")
            && request[1].len() <= bdisk_wire::limits::KEY_BYTES;
        let is_idle = !self.needs_password
            && self.block.is_none()
            && self.receipts.is_empty()
            && !self.is_only_subscriber();
        let agent = &self.shared.database.agent;
        is_plain_get
            && is_idle
            && agent.peek(&request[1], |value| self.out.optional(value)).is_some()
    }

    /// The reply is in `out` after the next [`settle`](Self::settle) at the latest.
    pub(crate) async fn handle(&mut self, request: &Request) {
        // A web page can make a browser send this, with commands for its body.
        if is(&request[0], "post") || is(&request[0], "host:") {
            tracing::warn!("closed a connection that sent an HTTP request to the Redis port");
            self.is_over = true;
            return;
        }
        let admitted = self.admit(request);
        if let (Ok(Action::Write(op)), None) = (&admitted, &self.block) {
            return self.submit(Job::single(*op, request, self.out.protocol)).await;
        }
        self.settle().await;
        let outcome = match admitted {
            Ok(action) => self.run(action, request).await,
            Err(refusal) => Err(self.spoil_block(request, refusal)),
        };
        if let Err(refusal) = outcome {
            self.out.error(&refusal);
        }
    }

    /// Waits for the replies to the writes so far.
    pub(crate) async fn settle(&mut self) {
        for receipt in self.receipts.drain(..) {
            match receipt.await {
                Ok(reply) => self.out.bytes.extend_from_slice(&reply),
                Err(_) => self.out.error(&Refusal::new(
                    "UNKNOWN the gateway is stopping; the commit may or may not have been applied",
                )),
            }
        }
    }

    /// Ends the session, since the stream cannot be read any further.
    pub(crate) async fn give_up(&mut self, malformed: Malformed) {
        self.settle().await;
        self.end(&format!("ERR Protocol error: {malformed}").into());
    }

    pub(crate) fn mailbox(&self) -> Option<&Mailbox> {
        (self.subscriptions.len() > 0).then(|| self.subscriptions.mailbox())
    }

    pub(crate) fn collect_mail(&mut self) {
        if let Err(refusal) = self.subscriptions.mailbox().collect(&mut self.out) {
            self.end(&refusal);
        }
    }

    fn end(&mut self, refusal: &Refusal) {
        self.out.error(refusal);
        self.is_over = true;
    }

    /// In RESP2 a message cannot be told from a reply, so a subscriber can do little else.
    fn is_only_subscriber(&self) -> bool {
        self.subscriptions.len() > 0 && self.out.protocol == Protocol::Resp2
    }

    /// Whether the request may run or be queued. The checks are in Redis's order.
    fn admit(&self, request: &Request) -> Result<Action, Refusal> {
        use Control::{Auth, Discard, Exec, Hello, Multi, Quit, Reset, Watch};
        use Control::{Psubscribe, Punsubscribe, Subscribe, Unsubscribe};
        let command = Command::of(request)?;
        let action = command.action;
        if self.needs_password && !matches!(action, Action::Control(Auth | Hello | Quit | Reset)) {
            return Err(Refusal::new("NOAUTH Authentication required."));
        }
        if self.block.is_some()
            && let Action::Control(control) = action
            && !matches!(control, Exec | Discard | Multi | Watch | Quit | Reset)
        {
            return Err(Refusal::new("ERR Command not allowed inside a transaction"));
        }
        if matches!(action, Action::Write(_)) && !self.shared.database.agent.has_uplink() {
            return Err(Refusal::READ_ONLY);
        }
        let suits_subscriber = matches!(
            action,
            Action::Plain(Op::Ping)
                | Action::Control(
                    Subscribe | Psubscribe | Unsubscribe | Punsubscribe | Quit | Reset
                )
        );
        if self.is_only_subscriber() && !suits_subscriber {
            let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
            let name = command.name;
            return Err(format!(
                "ERR Can't execute '{name}': only {allowed} are allowed in this context"
            )
            .into());
        }
        command.check(request).map(|()| action)
    }

    async fn run(&mut self, action: Action, request: &Request) -> Result<(), Refusal> {
        let op = match action {
            Action::Control(control) => return self.control(control, request).await,
            Action::Read(op) | Action::Write(op) | Action::Plain(op) => op,
        };
        if let Some(block) = &mut self.block {
            block.queue(op, matches!(action, Action::Write(_)), request)?;
            self.out.status("QUEUED");
        } else if action != Action::Plain(op) {
            self.read(Job::single(op, request, self.out.protocol)).await;
        } else if op == Op::Ping && request.len() <= 2 && self.is_only_subscriber() {
            self.out.bulks(&[b"pong", request.get(1).unwrap_or_default()]);
        } else {
            if op == Op::Unwatch {
                self.watched = Watched::default();
            }
            data::plain(op, request, &mut self.out)?;
        }
        Ok(())
    }

    async fn control(&mut self, control: Control, request: &Request) -> Result<(), Refusal> {
        match control {
            Control::Watch => self.watch(request).await?,
            Control::Multi => self.multi()?,
            Control::Exec => self.exec().await?,
            Control::Discard => self.discard()?,
            Control::Subscribe => self.subscribe(Kind::Channel, request).await?,
            Control::Psubscribe => self.subscribe(Kind::Pattern, request).await?,
            Control::Unsubscribe => self.unsubscribe(Kind::Channel, request),
            Control::Punsubscribe => self.unsubscribe(Kind::Pattern, request),
            Control::Hello => self.hello(request)?,
            Control::Auth => self.auth(request)?,
            Control::Client => self.client(request)?,
            Control::Command => about::command(request, &mut self.out)?,
            Control::Config => about::config(&self.shared, request, &mut self.out)?,
            Control::Info => about::info(&self.shared, request, &mut self.out),
            Control::Reset => self.reset(),
            Control::Quit => {
                self.out.ok();
                self.is_over = true;
            }
        }
        Ok(())
    }

    async fn read(&mut self, job: Job) {
        self.out.bytes.extend_from_slice(&self.shared.database.read(&job).await);
    }

    async fn submit(&mut self, job: Job) {
        // Replies that carry a value count against the output's bound before another is asked for.
        let may_be_large = job.is_block || job.calls.iter().any(data::Call::returns_value);
        self.receipts.push(self.shared.writer.submit(self.id, job));
        if may_be_large || self.receipts.len() >= PIPELINED_WRITES {
            self.settle().await;
        }
    }

    fn reset(&mut self) {
        (self.name, self.block, self.watched) = (None, None, Watched::default());
        self.subscriptions = Subscriptions::new(self.id);
        self.needs_password = self.shared.password.is_some();
        self.out.protocol = Protocol::Resp2;
        self.out.status("RESET");
    }
}
