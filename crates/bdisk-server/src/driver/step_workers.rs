//! The threads that run the steps of offline transactions, so that no script ever holds up the engine.

use std::io;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use bdisk_steps::Rows;
use bdisk_wire::{Position, Span};
use crossbeam_channel as channel;

use super::messages::Input;
use crate::core::{JOBS, Job, JobHost};

/// A backstop: the sandbox's own limits, which are the same on every machine, end a script long before this.
const JOB_TIME: Duration = Duration::from_secs(60);
const STACK_BYTES: usize = 8 << 20;

/// The engine's end. Dropping it stops the scripts that are running, and ends the threads.
pub(super) struct StepWorkers {
    jobs: channel::Sender<(u32, Job)>,
    _alive: Arc<()>,
}

impl StepWorkers {
    pub(super) fn spawn(engine: &channel::Sender<Input>) -> io::Result<Self> {
        let (jobs, inbox) = channel::bounded::<(u32, Job)>(JOBS);
        let alive = Arc::new(());
        for _ in 0..JOBS {
            let (inbox, engine, alive) = (inbox.clone(), engine.clone(), Arc::downgrade(&alive));
            thread::Builder::new().name("steps".into()).stack_size(STACK_BYTES).spawn(
                move || {
                    for (run, job) in inbox {
                        let deadline = Instant::now() + JOB_TIME;
                        let done = job.run(Worker {
                            engine: engine.clone(),
                            alive: alive.clone(),
                            deadline,
                        });
                        _ = engine.send(Input::JobDone(run, done));
                    }
                },
            )?;
        }
        Ok(Self { jobs, _alive: alive })
    }

    /// Never waits: the core has at most [`JOBS`] out in one run.
    pub(super) fn start(&self, run: u32, job: Job) {
        self.jobs.send((run, job)).expect("the workers outlive the engine");
    }
}

struct Worker {
    engine: channel::Sender<Input>,
    alive: Weak<()>,
    deadline: Instant,
}

impl JobHost for Worker {
    fn read(&self, span: &Span) -> Option<(Position, Rows)> {
        let (answer, answered) = channel::bounded(1);
        self.engine.send(Input::JobRead(span.clone(), answer)).ok()?;
        answered.recv_deadline(self.deadline).ok()
    }

    fn interruption(&self) -> Option<String> {
        let is_over = self.alive.strong_count() == 0 || Instant::now() >= self.deadline;
        is_over.then(|| "stopped at the server's limit of 60 s for a transaction".into())
    }
}
