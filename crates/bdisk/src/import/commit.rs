//! From a plan to the server.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bdisk_agent::{Agent, Committed};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use super::Plan;

/// Enough to keep the store and the air busy.
const IN_FLIGHT: usize = 4;
/// On a slow broadcast, transactions that queue behind each other would only use up their timeouts. So they
/// overlap only after a run of answers as quick as this.
const QUICK: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_secs(2);

/// An import under way.
pub(crate) struct Committer<'a> {
    plan: &'a Plan,
    in_flight: VecDeque<Sent>,
    quick_answers: usize,
    /// How many transactions from the start of the plan are committed, and their pairs.
    transactions: usize,
    pairs: usize,
    bar: ProgressBar,
    logged: Instant,
}

struct Sent {
    answer: JoinHandle<bdisk_agent::Result<Committed>>,
    pairs: usize,
    at: Instant,
}

impl<'a> Committer<'a> {
    pub(crate) fn new(plan: &'a Plan) -> Self {
        let style =
            ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} keys, {eta} left");
        Self {
            plan,
            in_flight: VecDeque::new(),
            quick_answers: 0,
            transactions: 0,
            pairs: 0,
            bar: ProgressBar::new(plan.pairs() as u64).with_style(style.expect("a valid template")),
            logged: Instant::now(),
        }
    }

    /// Commits the plan, with a transaction each `every` if that is given.
    pub(crate) async fn run(
        &mut self,
        agent: &Agent,
        every: Option<Duration>,
    ) -> anyhow::Result<()> {
        let mut ticks = every.map(tokio::time::interval);
        ticks
            .iter_mut()
            .for_each(|ticks| ticks.set_missed_tick_behavior(MissedTickBehavior::Delay));
        for pairs in self.plan.transactions() {
            if let Some(ticks) = &mut ticks {
                ticks.tick().await;
            }
            let (mut txn, count) = (agent.begin(), pairs.len());
            pairs.for_each(|(key, value)| txn.put(key, value));
            let answer = tokio::spawn(txn.commit());
            self.in_flight.push_back(Sent { answer, pairs: count, at: Instant::now() });
            let may_overlap = !self.plan.is_ordered() && self.quick_answers >= IN_FLIGHT;
            self.settle(if may_overlap { IN_FLIGHT - 1 } else { 0 }).await?;
        }
        self.settle(0).await
    }

    /// Waits for the oldest answers, until only `left` are due.
    async fn settle(&mut self, left: usize) -> anyhow::Result<()> {
        while self.in_flight.len() > left {
            let answer = (&mut self.in_flight[0].answer).await;
            let sent = self.in_flight.pop_front().expect("it was just answered");
            answer??;
            self.quick_answers = if sent.at.elapsed() < QUICK { self.quick_answers + 1 } else { 0 };
            self.transactions += 1;
            self.pairs += sent.pairs;
            self.bar.set_position(self.pairs as u64);
            if self.bar.is_hidden() && self.logged.elapsed() >= LOG_INTERVAL {
                self.logged = Instant::now();
                tracing::info!("imported {} of {} keys", self.pairs, self.plan.pairs());
            }
        }
        Ok(())
    }

    /// How far it got, for the error that stops it.
    pub(crate) fn progress(&self) -> String {
        let doubt = match self.in_flight.len() {
            0 => String::new(),
            count => format!(", and {count} more unanswered"),
        };
        format!(
            "the import stopped with {} of {} transactions ({} of {} keys) committed{doubt}",
            self.transactions,
            self.plan.transactions().len(),
            self.pairs,
            self.plan.pairs(),
        )
    }
}

impl Drop for Committer<'_> {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
