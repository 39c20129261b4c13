//! Reads of lists and appends to them, whose history must be serializable.
//!
//! The checker takes lists to start empty, so each run has keys of its own.

use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use bdisk_agent::{Entry, Result, Transaction};
use bdisk_sim::history::{Atom, Op};

use super::recorder::Recorder;
use super::{Member, Workload};

/// How many lists are in use at a time.
const LISTS: i64 = 12;
/// They give way to new ones after this many attempts to append, which bounds their length.
const APPENDS_PER_ROUND: i64 = 256;
const MOST_STEPS: usize = 4;
const STEP_PAUSE: Duration = Duration::from_millis(3);

pub(crate) struct Append {
    prefix: String,
    next_element: AtomicI64,
    recorder: Recorder,
}

enum Step {
    Read(String),
    Append(String, i64),
}

impl Step {
    fn invocation(&self) -> Op {
        match self {
            Self::Read(key) => Op::pending_read(&**key),
            Self::Append(key, element) => Op::append(&**key, *element),
        }
    }

    async fn run(&self, txn: &mut Transaction) -> Result<Op> {
        match self {
            Self::Read(key) => Ok(Op::read(&**key, txn.get(key).await?.iter().flat_map(elements))),
            Self::Append(key, element) => {
                let list = txn.get(key).await?;
                let list = list.as_ref().map_or(&[][..], Entry::value);
                txn.put(key, [list, format!("{element} ").as_bytes()].concat());
                Ok(self.invocation())
            }
        }
    }
}

/// What is no number stays text, for the checker to report as garbage.
fn elements(list: &Entry) -> Vec<Atom> {
    let element = |word: &str| word.parse().map_or_else(|_| word.into(), Atom::Int);
    String::from_utf8_lossy(list.value()).split_whitespace().map(element).collect()
}

impl Append {
    pub(crate) fn new(history: Option<&Path>) -> anyhow::Result<Self> {
        Ok(Self {
            prefix: format!("swarm/append/{:012x}/", fastrand::u64(..1 << 48)),
            next_element: AtomicI64::new(0),
            recorder: history.map(Recorder::to_file).transpose()?.unwrap_or_default(),
        })
    }

    fn list_for(&self, element: i64) -> String {
        let first = element / APPENDS_PER_ROUND * LISTS;
        format!("{}{}", self.prefix, first + fastrand::i64(0..LISTS))
    }

    fn read_step(&self) -> Step {
        Step::Read(self.list_for(self.next_element.load(Relaxed)))
    }

    fn append_step(&self) -> Step {
        let element = self.next_element.fetch_add(1, Relaxed);
        Step::Append(self.list_for(element), element)
    }

    async fn attempt(&self, member: &Member, mut txn: Transaction, steps: &[Step]) -> Result<()> {
        let invocation = steps.iter().map(Step::invocation).collect();
        let attempt = self.recorder.invoke(member.process, invocation);
        let outcome = async {
            let mut ops = Vec::new();
            for step in steps {
                ops.push(step.run(&mut txn).await?);
                // Reports then arrive between one step and the next.
                tokio::time::sleep(STEP_PAUSE).await;
            }
            txn.commit().await.map(|_| ops)
        };
        attempt.end(outcome.await)
    }
}

impl Workload for Append {
    fn prefixes(&self) -> Vec<String> {
        vec![self.prefix.clone()]
    }

    async fn update(&self, member: &Member) -> Result<()> {
        let step = |_| if fastrand::bool() { self.read_step() } else { self.append_step() };
        let steps: Vec<_> = (0..fastrand::usize(1..=MOST_STEPS)).map(step).collect();
        self.attempt(member, member.agent.begin(), &steps).await
    }

    async fn read(&self, member: &Member) -> Result<()> {
        let steps: Vec<_> =
            (0..fastrand::usize(2..=MOST_STEPS)).map(|_| self.read_step()).collect();
        self.attempt(member, member.agent.begin_read(), &steps).await
    }

    async fn conclude(&self, member: &Member) -> anyhow::Result<()> {
        // Reading every list puts the last appends in order too.
        let lists = member.scan_latest(&self.prefix).await;
        if let Ok(lists @ [_, ..]) = lists.as_deref() {
            let key = |list: &Entry| String::from_utf8_lossy(list.key()).into_owned();
            let invocation = lists.iter().map(|list| Op::pending_read(key(list))).collect();
            let reads = lists.iter().map(|list| Op::read(key(list), elements(list))).collect();
            self.recorder.invoke(member.process, invocation).end(Ok(reads))?;
        }

        let (verdict, mut missing) = self.recorder.finish()?;
        verdict.anomalies.iter().for_each(|anomaly| member.faults.violation(anomaly));
        member.faults.more_violations(verdict.omitted as u64);

        // The checker knows no real time, so to it a lost commit is one that came last.
        for element in lists?.iter().flat_map(elements) {
            missing.remove(&element);
        }
        for element in missing {
            member.faults.violation(format_args!("the acknowledged append of {element} is lost"));
        }
        Ok(())
    }
}
