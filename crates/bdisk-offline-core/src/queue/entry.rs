//! One transaction of a queue, before and after its end.

use bdisk_wire::offline::{Cause, Failure, Intent, Lease, Mark, Ran, Submission};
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
    /// The steps that its latest stage dropped.
    pub(super) dropped: Vec<StepRecord>,
    /// Its leases as of the last sync, with their ends on this host's clock.
    pub(super) held: Vec<(Lease, Time)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Ended {
    number: u64,
    id: CommitId,
    state: State,
    message: Option<String>,
    steps: Vec<StepRecord>,
    dropped: Vec<StepRecord>,
    /// A sync has returned it.
    pub(super) is_told: bool,
}

/// What the queue file has of a [`StepOutcome`], which is thus free to grow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct StepRecord {
    name: String,
    tentative: String,
    result: String,
    rerun: bool,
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
            dropped: Vec::new(),
            held: Vec::new(),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.submission.intent == Intent::Validate
    }

    /// What tells the server to forget it, if the server may know it.
    pub(super) fn abandonment(&self) -> Option<Submission> {
        let Submission { id, ref mark, stage, .. } = self.submission;
        let (intent, steps, leases) = (Intent::Abort, Vec::new(), Vec::new());
        self.is_sent.then_some(Submission { id, mark: mark.clone(), stage, intent, steps, leases })
    }

    fn steps(&self) -> Vec<StepRecord> {
        let step = |(index, ran)| StepRecord::new(ran, self.rerun.get(index) == Some(&true));
        self.submission.steps.iter().enumerate().map(step).collect()
    }

    /// Takes out these steps, and all that derive from them.
    pub(super) fn drop_steps(&mut self, names: &[String]) {
        let mut is_derived = bdisk_steps::derived(&self.submission.steps, names).into_iter();
        let dropped = self.submission.steps.extract_if(.., |_| is_derived.next() == Some(true));
        self.dropped.extend(dropped.map(|ran| StepRecord::new(&ran, false)));
    }

    pub(super) fn outcome(&self, now: Time) -> Outcome {
        let lease = |Lease { span, mode, .. }: &Lease| {
            let held = self.held.iter().find(|(own, _)| (&own.span, own.mode) == (span, *mode));
            LeaseOutcome {
                key: span.bytes().to_vec(),
                is_prefix: matches!(span, Span::Prefix(_)),
                mode: *mode,
                left: held.map(|(_, until)| until.since(now)),
            }
        };
        Outcome {
            number: self.number,
            id: hex::encode(self.submission.id.0),
            state: if self.is_open() { State::Open } else { State::Tentative },
            message: None,
            steps: self.steps().iter().map(StepRecord::outcome).collect(),
            dropped: self.dropped.iter().map(StepRecord::outcome).collect(),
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
        Ended {
            number: self.number,
            id: self.submission.id,
            state,
            message,
            steps,
            dropped: self.dropped,
            is_told: false,
        }
    }
}

impl StepRecord {
    fn new(Ran { step, tentative, result, .. }: &Ran, rerun: bool) -> Self {
        let (name, tentative, result) = (step.name.clone(), tentative.clone(), result.clone());
        Self { name, tentative, result, rerun }
    }

    fn outcome(&self) -> StepOutcome {
        let Self { name, tentative, result, rerun } = self.clone();
        StepOutcome { name, tentative, result, rerun }
    }
}

impl Ended {
    pub(super) fn outcome(&self) -> Outcome {
        Outcome {
            number: self.number,
            id: hex::encode(self.id.0),
            state: self.state,
            message: self.message.clone(),
            steps: self.steps.iter().map(StepRecord::outcome).collect(),
            dropped: self.dropped.iter().map(StepRecord::outcome).collect(),
            leases: Vec::new(),
        }
    }
}
