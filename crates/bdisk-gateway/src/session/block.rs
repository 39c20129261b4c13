//! WATCH, MULTI, EXEC and DISCARD.

use std::collections::BTreeMap;

use bdisk_agent::{Agent, Mark};
use bdisk_wire::{Blob, limits};

use super::Session;
use crate::command::Op;
use crate::data::{Call, Job};
use crate::limits::{ARGUMENTS, REQUEST_BYTES};
use crate::resp::{Refusal, Request, is};

/// The commands since MULTI.
#[derive(Default)]
pub(super) struct Block {
    calls: Vec<Call>,
    arguments: usize,
    bytes: usize,
    writes: bool,
    /// A command was refused, so EXEC will be.
    is_spoilt: bool,
}

impl Block {
    pub(super) fn queue(&mut self, op: Op, writes: bool, request: &Request) -> Result<(), Refusal> {
        if self.is_spoilt {
            return Ok(());
        }
        self.arguments += request.len();
        self.bytes += request.size();
        if self.arguments > ARGUMENTS || self.bytes > REQUEST_BYTES {
            self.spoil();
            return Err(Refusal::new(
                "ERR the MULTI block is past the limit of 100,000 arguments or 17 MiB; split it",
            ));
        }
        self.writes |= writes;
        self.calls.push(Call { op, request: request.clone() });
        Ok(())
    }

    fn spoil(&mut self) {
        *self = Self { is_spoilt: true, ..Self::default() };
    }
}

#[derive(Default)]
pub(super) struct Watched {
    marks: BTreeMap<Blob, Mark>,
    /// A WATCH failed. A client that has pipelined its EXEC must not commit unguarded.
    is_broken: bool,
}

impl Watched {
    async fn add(&mut self, agent: &Agent, request: &Request) -> Result<(), Refusal> {
        if !agent.has_uplink() {
            return Err(Refusal::new(
                "READONLY WATCH needs the server, and this agent only listens; MULTI alone reads a snapshot",
            ));
        }
        // Without this, a write that was acknowledged before WATCH but not yet heard would fail the EXEC.
        agent.sync().await?;
        let mark = agent.mark().await?;
        for key in request.starting_at(1) {
            limits::check_transaction(self.marks.len() + 1, 0)?;
            self.marks.entry(key.into()).or_insert(mark);
        }
        Ok(())
    }
}

impl Session {
    pub(super) async fn watch(&mut self, request: &Request) -> Result<(), Refusal> {
        if self.block.is_some() {
            return Err(Refusal::new("ERR WATCH inside MULTI is not allowed"));
        }
        let added = self.watched.add(&self.shared.database.agent, request).await;
        self.watched.is_broken |= added.is_err();
        added.map(|()| self.out.ok())
    }

    pub(super) fn multi(&mut self) -> Result<(), Refusal> {
        if self.block.is_some() {
            return Err(Refusal::new("ERR MULTI calls can not be nested"));
        }
        self.block = Some(Block::default());
        self.out.ok();
        Ok(())
    }

    pub(super) fn discard(&mut self) -> Result<(), Refusal> {
        self.block.take().ok_or(Refusal::new("ERR DISCARD without MULTI"))?;
        self.watched = Watched::default();
        self.out.ok();
        Ok(())
    }

    pub(super) async fn exec(&mut self) -> Result<(), Refusal> {
        let block = self.block.take().ok_or(Refusal::new("ERR EXEC without MULTI"))?;
        let Watched { marks, is_broken } = std::mem::take(&mut self.watched);
        if block.is_spoilt {
            return Err(Refusal::new(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        let job =
            Job { calls: block.calls, is_block: true, watched: marks, protocol: self.out.protocol };
        if is_broken {
            self.out.null_array();
        } else if block.writes {
            self.submit(job).await;
        } else {
            self.read(job).await;
        }
        Ok(())
    }

    /// Notes that a request was not admitted, and returns what to tell the client.
    pub(super) fn spoil_block(&mut self, request: &Request, refusal: Refusal) -> Refusal {
        if is(&request[0], "exec") {
            (self.block, self.watched) = (None, Watched::default());
            let cause = refusal.0.strip_prefix("ERR ").unwrap_or(&refusal.0);
            return format!("EXECABORT Transaction discarded because of: {cause}").into();
        }
        self.watched.is_broken |=
            is(&request[0], "watch") && request.len() > 1 && !self.needs_password;
        self.block.iter_mut().for_each(Block::spoil);
        refusal
    }
}
