//! The validation of one submission, which the driver runs away from the core.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bdisk_steps::{Execution, Rows, Source};
use bdisk_wire::offline::{Failure, Ran};
use bdisk_wire::uplink::Point;
use bdisk_wire::{CommitId, Position, Span};

/// What a [`Job`] needs of whoever runs it.
pub trait JobHost {
    /// Asks the core to [`read`](crate::core::Core::read). After `None`, the job is given out again with that
    /// span read beforehand.
    fn read(&self, span: &Span) -> Option<(Position, Rows)>;

    /// Why the job must be refused without running to its end, if it must.
    fn interruption(&self) -> Option<String>;
}

/// Steps to validate, with the state of all that they read last time.
pub struct Job {
    pub(super) id: CommitId,
    pub(super) steps: Vec<Ran>,
    pub(super) at: Point,
    pub(super) state: BTreeMap<Span, Rows>,
}

/// What came of a [`Job`].
pub struct JobResult {
    pub(super) id: CommitId,
    pub(super) at: Point,
    pub(super) verdict: Verdict,
}

pub(super) enum Verdict {
    /// The steps as they are now, and which ran again.
    Valid(Vec<Ran>, Vec<bool>),
    Invalid(Failure),
    /// It read these too, and they were not to be had from the same state as the rest.
    Torn(Vec<Span>),
}

struct Reader<H> {
    host: H,
    at: Position,
    state: RefCell<BTreeMap<Span, Rows>>,
    /// What had to be asked for, and whether that was of the job's state.
    asked: RefCell<BTreeMap<Span, bool>>,
}

impl<H: JobHost> Source for Reader<H> {
    fn read(&self, span: &Span) -> Result<Rows, String> {
        if let Some(rows) = self.state.borrow().get(span) {
            return Ok(rows.clone());
        }
        let answer = self.host.read(span);
        let is_same_state = answer.as_ref().is_some_and(|(position, _)| *position == self.at);
        self.asked.borrow_mut().insert(span.clone(), is_same_state);
        // A later state still shows what else the script will read, so one more run is enough as a rule.
        let (_, rows) = answer.ok_or("the server cannot read it now")?;
        self.state.borrow_mut().insert(span.clone(), rows.clone());
        Ok(rows)
    }

    fn interruption(&self) -> Option<String> {
        self.host.interruption()
    }
}

impl Job {
    /// Runs the steps that a change affects. It may take as long as the limits of the sandbox allow.
    pub fn run(self, host: impl JobHost + 'static) -> JobResult {
        let Self { id, steps, at, state } = self;
        let reader =
            Rc::new(Reader { host, at: at.position, state: state.into(), asked: <_>::default() });
        let mut execution = Execution::new(reader.clone());
        let result = execution.validate(steps).and_then(|()| execution.finish());
        let asked = reader.asked.take();
        let is_whole = asked.values().all(|&is_same_state| is_same_state);
        let verdict = match result {
            Ok((steps, rerun)) if is_whole => Verdict::Valid(steps, rerun),
            Err(failure) if is_whole || reader.interruption().is_some() => {
                Verdict::Invalid(failure)
            }
            _ => Verdict::Torn(asked.into_keys().collect()),
        };
        JobResult { id, at, verdict }
    }
}
