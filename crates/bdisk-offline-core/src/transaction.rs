//! The builders of transactions.

use std::time::Duration;

use bdisk_wire::offline::{self, Ran, Script};
use bdisk_wire::{Blob, Span};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::LeaseMode;

/// Steps and leases: a whole transaction, or one stage of it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Transaction {
    pub(crate) steps: Vec<Step>,
    pub(crate) leases: Vec<Lease>,
    pub(crate) dropped: Vec<String>,
}

impl Transaction {
    /// One with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a step. Steps run in the order in which they are added, except as [`Step::after`] demands.
    pub fn step(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }

    /// Asks for a lease at the next sync. The transaction must stay open (`Workspace::stage`) until then.
    pub fn lease(mut self, lease: Lease) -> Self {
        self.leases.push(lease);
        self
    }

    /// Drops a step of an earlier stage that has turned out irrelevant, with its reads and writes, and every
    /// step that is after it or read its writes.
    pub fn drop_step(mut self, name: impl Into<String>) -> Self {
        self.dropped.push(name.into());
        self
    }
}

/// A script whose last expression is its result, and a criterion for that result.
#[derive(Clone, Debug)]
#[must_use]
pub struct Step {
    pub(crate) step: offline::Step,
    irrelevant: Vec<Blob>,
    params: Result<Map<String, Value>, String>,
}

impl Step {
    /// A step that runs this Rhai script, which can call `get`, `scan`, `put` and `delete`.
    pub fn new(name: impl Into<String>, script: impl Into<String>) -> Self {
        let run = Script { text: script.into(), first_line: None };
        Self {
            step: offline::Step { name: name.into(), run, ..<_>::default() },
            irrelevant: Vec::new(),
            params: Ok(Map::new()),
        }
    }

    /// Runs it after another step, and again whenever that runs again. The script has that result as
    /// `results.NAME`.
    pub fn after(mut self, step: impl Into<String>) -> Self {
        self.step.after.push(step.into());
        self
    }

    /// Gives the script and the criterion a value, as `params.NAME`.
    pub fn param(mut self, name: impl Into<String>, value: impl Serialize) -> Self {
        let name = name.into();
        self.params = self.params.and_then(|mut params| {
            let value = serde_json::to_value(value).map_err(|e| format!("params.{name}: {e}"))?;
            params.insert(name, value);
            Ok(params)
        });
        self
    }

    /// A Rhai expression that says whether `result` will do, given the `tentative` one of the first run. Without
    /// one, the result must not change.
    pub fn accept(mut self, criterion: impl Into<String>) -> Self {
        self.step.accept = Some(Script { text: criterion.into(), first_line: None });
        self
    }

    /// Declares this step's reads under `prefix` irrelevant: they are for the user's eyes, and are not validated.
    /// If it makes one, it is [dropped](crate::Outcome::dropped) once it has run, with its writes and every step
    /// that is after it or read those.
    pub fn irrelevant(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.irrelevant.push(prefix.as_ref().into());
        self
    }

    pub(crate) fn made_irrelevant_read(&self, ran: &Ran) -> bool {
        let is_irrelevant = |key: &Blob| self.irrelevant.iter().any(|own| key.starts_with(own));
        ran.step.name == self.step.name
            && ran.reads.iter().any(|seen| is_irrelevant(seen.span.bytes()))
    }

    pub(crate) fn build(&self) -> Result<offline::Step, String> {
        let params =
            self.params.clone().map_err(|cause| format!("step \"{}\": {cause}", self.step.name))?;
        Ok(offline::Step { params: Value::from(params).to_string(), ..self.step.clone() })
    }
}

/// Priority on a key or prefix for a time, which starts when the lease is granted.
#[derive(Clone, Debug)]
#[must_use]
pub struct Lease(pub(crate) offline::Lease);

impl Lease {
    /// A lease on one key.
    pub fn key(key: impl AsRef<[u8]>, mode: LeaseMode, length: Duration) -> Self {
        Self::on(Span::Key(key.as_ref().into()), mode, length)
    }

    /// A lease on every key that starts with `prefix`, absent ones included. A scan needs one of these.
    pub fn prefix(prefix: impl AsRef<[u8]>, mode: LeaseMode, length: Duration) -> Self {
        Self::on(Span::Prefix(prefix.as_ref().into()), mode, length)
    }

    fn on(span: Span, mode: LeaseMode, length: Duration) -> Self {
        let length_us = length.as_micros().try_into().unwrap_or(u64::MAX);
        Self(offline::Lease { span, mode, length_us })
    }
}
