//! The commands that one client wants run together.

use std::collections::BTreeMap;

use bdisk_agent::{Error, ErrorKind, Mark};
use bdisk_wire::Blob;

use super::failure::Failure;
use super::store::{Store, check_size};
use super::{listing, strings};
use crate::command::Op;
use crate::resp::{Protocol, Replies, Request, is};

pub(crate) struct Call {
    pub(crate) op: Op,
    pub(crate) request: Request,
}

impl Call {
    /// Whether this write replies with what the key held.
    pub(crate) fn returns_value(&self) -> bool {
        match self.op {
            Op::Set => self.request.starting_at(3).any(|option| is(option, "get")),
            op => matches!(op, Op::Getset | Op::Getdel),
        }
    }

    async fn run(&self, store: &mut Store<'_>, out: &mut Replies) -> Result<(), Failure> {
        let result = match self.op {
            Op::Keys => listing::keys(store, &self.request, out).await,
            Op::Scan => listing::scan(store, &self.request, out).await,
            Op::Dbsize => listing::dbsize(store, out).await,
            op => strings::run(store, op, &self.request, out).await,
        };
        store.end_command();
        check_size(out)?;
        result
    }
}

/// What a client wants done as one transaction.
pub(crate) struct Job {
    pub(crate) calls: Vec<Call>,
    /// The job is a MULTI block, whose reply is an array.
    pub(crate) is_block: bool,
    pub(crate) watched: BTreeMap<Blob, Mark>,
    pub(crate) protocol: Protocol,
}

impl Job {
    pub(crate) fn single(op: Op, request: &Request, protocol: Protocol) -> Self {
        let calls = vec![Call { op, request: request.clone() }];
        Self { calls, is_block: false, watched: BTreeMap::new(), protocol }
    }

    /// Makes the commit fail if a watched key was written.
    pub(super) fn guard(&self, store: &mut Store<'_>) {
        self.watched.iter().for_each(|(key, &mark)| store.require_unchanged(key, mark));
    }

    pub(super) async fn run(&self, store: &mut Store<'_>) -> Result<Vec<u8>, Error> {
        let mut out = Replies::new(self.protocol);
        if self.is_block {
            out.array(self.calls.len());
        }
        for call in &self.calls {
            // A long block never has to wait, and must still leave the thread to others.
            tokio::task::coop::consume_budget().await;
            match call.run(store, &mut out).await {
                Ok(()) => {}
                Err(Failure::Command(refusal)) => out.error(&refusal),
                Err(Failure::Transaction(error)) => return Err(error),
            }
        }
        Ok(out.bytes)
    }

    /// The reply when the transaction as a whole has failed.
    pub(super) fn failed(&self, error: Error) -> Vec<u8> {
        let mut out = Replies::new(self.protocol);
        match error.kind() {
            ErrorKind::Changed => out.null_array(),
            _ => out.error(&error.into()),
        }
        out.bytes
    }
}
