//! One transaction of a queue, before and after its end.

use bdisk_wire::offline::{Cause, Claim, Failure, Intent, Lease, Mark, Ran, Submission};
use bdisk_wire::{CommitId, Span, Time};
use serde::{Deserialize, Serialize};

use crate::{LeaseOutcome, Outcome, State, StepOutcome};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Pending {
    pub(super) number: u64,
    pub(super) submission: Submission,
    /// The server may have heard of it, so its mark is set.
    pub(super) is_sent: bool,
    /// The server may have committed it.
    pub(super) is_in_doubt: bool,
    /// Which steps the last sync ran again.
    pub(super) rerun: Vec<bool>,
    /// As of the last sync, with their ends on this host's clock.
    pub(super) claims: Vec<Claim>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Ended {
    number: u64,
    id: CommitId,
    state: State,
    message: Option<String>,
    steps: Vec<StepOutcome>,
    /// A sync has returned it.
    pub(super) is_told: bool,
}

impl Pending {
    pub(super) fn new(number: u64, id: CommitId) -> Self {
        let (mark, intent) = (Mark::default(), Intent::Validate);
        Self {
            number,
            submission: Submission { id, mark, stage: 0, intent, steps: vec![], leases: vec![] },
            is_sent: false,
            is_in_doubt: false,
            rerun: Vec::new(),
            claims: Vec::new(),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.submission.intent == Intent::Validate
    }

    /// What tells the server to forget it, if the server may know it.
    pub(super) fn abandonment(&self) -> Option<Submission> {
        let Submission { id, mark, stage, .. } = self.submission;
        let (intent, steps, leases) = (Intent::Abort, Vec::new(), Vec::new());
        self.is_sent.then_some(Submission { id, mark, stage, intent, steps, leases })
    }

    fn steps(&self) -> Vec<StepOutcome> {
        let step = |(index, Ran { step, tentative, result, .. }): (usize, &Ran)| StepOutcome {
            name: step.name.clone(),
            tentative: tentative.clone(),
            result: result.clone(),
            rerun: self.rerun.get(index) == Some(&true),
        };
        self.submission.steps.iter().enumerate().map(step).collect()
    }

    pub(super) fn outcome(&self, now: Time) -> Outcome {
        let lease = |Lease { span, mode, .. }: &Lease| {
            let claim = self.claims.iter().find(|c| (&c.lease.span, c.lease.mode) == (span, *mode));
            LeaseOutcome {
                key: span.bytes().to_vec(),
                is_prefix: matches!(span, Span::Prefix(_)),
                mode: *mode,
                left: claim.and_then(|claim| claim.until).map(|until| until.since(now)),
            }
        };
        Outcome {
            number: self.number,
            id: hex::encode(self.submission.id.0),
            state: if self.is_open() { State::Open } else { State::Tentative },
            message: None,
            steps: self.steps(),
            leases: self.submission.leases.iter().map(lease).collect(),
        }
    }

    pub(super) fn end(self, state: State, failure: Option<Failure>) -> Ended {
        let mut steps = self.steps();
        if let Some(Failure { cause, step: name, .. }) = &failure {
            for step in &mut steps {
                step.rerun = name.as_ref() == Some(&step.name);
                if let (Cause::Criterion(result), true) = (cause, step.rerun) {
                    step.result.clone_from(result);
                }
            }
        }
        let message = failure.map(|failure| failure.message);
        Ended { number: self.number, id: self.submission.id, state, message, steps, is_told: false }
    }
}

impl Ended {
    pub(super) fn outcome(&self) -> Outcome {
        Outcome {
            number: self.number,
            id: hex::encode(self.id.0),
            state: self.state,
            message: self.message.clone(),
            steps: self.steps.clone(),
            leases: Vec::new(),
        }
    }
}
