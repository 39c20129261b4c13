//! The handle.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bdisk_agent::{Agent, ErrorKind, Result};
use bdisk_agent_driver::ticket_fields;
use bdisk_offline_core::{
    Hoard, Outcome, Queue, Status, Transaction, invalid, parse_id, unexpected_answer,
};
use bdisk_steps::Rows;
use bdisk_wire::offline::{Answer, OfflineRequest};
use bdisk_wire::{Blob, CommitId, Span, limits};
use futures_util::future::try_join_all;

use crate::directory::{Directory, HOARD, QUEUE};
use crate::uplink::{Unanswered, Uplink, now};

/// A hoard and a queue of transactions, in a directory that one process has at a time.
///
/// Every change is on the disk before its method returns, and any method may be cut off at any point, by dropping
/// its future or by a power cut. The methods block their thread while they write and while steps run.
#[derive(Debug)]
pub struct Workspace {
    directory: Directory,
    hoard: Hoard,
    queue: Queue,
}

impl Workspace {
    /// Opens a workspace, or makes one where there is nothing yet.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let directory = Directory::lock(path.as_ref())?;
        Ok(Self { hoard: directory.load(HOARD)?, queue: directory.load(QUEUE)?, directory })
    }

    /// Adds prefixes to the hoard, and takes all of it anew as one snapshot.
    pub async fn hoard<P: AsRef<[u8]>>(
        &mut self,
        agent: &Agent,
        prefixes: impl IntoIterator<Item = P>,
    ) -> Result<()> {
        let mut all = self.hoard.prefixes.clone();
        all.extend(prefixes.into_iter().map(|prefix| Blob::from(prefix.as_ref())));
        all.iter().try_for_each(|prefix| limits::check_key(prefix)).map_err(invalid)?;
        let is_outermost = |own: &&Blob| !all.iter().any(|p| p != *own && own.starts_with(p));
        let prefixes = all.iter().filter(is_outermost).cloned().collect();
        self.refresh(agent, prefixes).await
    }

    async fn refresh(&mut self, agent: &Agent, prefixes: BTreeSet<Blob>) -> Result<()> {
        let server = Some(self.check_server(agent)?);
        if agent.has_uplink() {
            agent.sync().await?;
        }
        // The prefixes load together, in one cycle, and each stays loaded while its transaction is open.
        let _loaded = try_join_all(prefixes.iter().map(|prefix| load(agent, prefix))).await?;
        let wanted = prefixes.clone();
        let snapshot = agent.read(async move |txn| {
            let mut rows = Rows::new();
            for prefix in wanted.clone() {
                let entries = txn.scan(prefix).await?;
                rows.extend(entries.iter().map(|entry| (entry.key().into(), entry.value().into())));
            }
            Ok((Arc::new(rows), now() - txn.age().unwrap_or_default()))
        });
        let (rows, taken_at) = snapshot.await?;
        let hoard = Hoard { server, taken_at, prefixes, rows };
        self.directory.save(HOARD, &hoard)?;
        self.hoard = hoard;
        self.change(|queue, _| {
            queue.refreshed();
            Ok(())
        })
    }

    fn check_server(&self, agent: &Agent) -> Result<[u8; 32]> {
        let server = ticket_fields(agent.ticket()).public_key;
        if self.hoard.server.is_some_and(|own| own != server) {
            return Err(invalid(
                "the workspace belongs to another server than the ticket; use a ticket of that one",
            ));
        }
        Ok(server)
    }

    /// Changes the queue on the disk and then here, or not at all.
    fn change<T>(&mut self, change: impl FnOnce(&mut Queue, &Hoard) -> Result<T>) -> Result<T> {
        let mut queue = self.queue.clone();
        let result = change(&mut queue, &self.hoard)?;
        self.directory.save(QUEUE, &queue)?;
        self.queue = queue;
        Ok(result)
    }

    /// The value of a key in the hoard, with the writes of the queue.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let rows = self.hoard.under(self.queue.changes()).read(&Span::Key(key.as_ref().into()));
        Ok(rows.map_err(invalid)?.pop_first().map(|(_, value)| value.to_vec()))
    }

    /// Runs a transaction on the hoard, and commits it tentatively. If one is open, this is its last stage.
    ///
    /// After an error nothing has changed. Its kind is [`Aborted`](bdisk_agent::ErrorKind::Aborted) if a script
    /// threw or a criterion failed.
    pub fn run(&mut self, transaction: Transaction) -> Result<Outcome> {
        self.add(transaction, true)
    }

    /// As [`run`](Self::run), but the transaction stays open for further stages. A sync validates what it has so
    /// far, keeps that at the server, and asks for its leases.
    pub fn stage(&mut self, stage: Transaction) -> Result<Outcome> {
        self.add(stage, false)
    }

    fn add(&mut self, stage: Transaction, commit: bool) -> Result<Outcome> {
        self.change(|queue, hoard| {
            queue.run(hoard, CommitId(bdisk_net::random()), stage, commit)?;
            Ok(queue.last(now()).expect("it has just joined the queue"))
        })
    }

    /// Gives up the last transaction of the queue, open or tentative. The next sync releases its leases.
    pub fn abort(&mut self) -> Result<Outcome> {
        self.change(|queue, _| {
            queue.abort()?;
            Ok(queue.last_ended().expect("it has just ended"))
        })
    }

    /// Has the server validate the queue in order and commit what is complete, then takes the hoard anew.
    ///
    /// It returns every transaction that has ended since the last sync that returned, and those that are still in
    /// the queue. So after an error, sync again: nothing is applied twice, and no answer is lost.
    ///
    /// A commit waits for the leases of others, up to the agent's timeout. If that or the server's own limit runs
    /// out, it stays in the queue and has lost its own leases.
    ///
    /// With an agent that has no uplink, it takes the hoard from the broadcast and validates the queue here.
    /// Results are adjusted and failures refused as at the server, but nothing commits.
    pub async fn sync(&mut self, agent: &Agent) -> Result<Vec<Outcome>> {
        self.check_server(agent)?;
        if agent.has_uplink() {
            self.send_queue(&mut Uplink::open(agent).await?).await?;
        }
        self.refresh(agent, self.hoard.prefixes.clone()).await?;
        self.change(|queue, hoard| {
            if !agent.has_uplink() {
                queue.revalidate(hoard)?;
            }
            Ok(queue.take_outcomes(now()))
        })
    }

    async fn send_queue(&mut self, uplink: &mut Uplink) -> Result<()> {
        loop {
            let was_in_doubt = self.queue.is_in_doubt();
            let Some(submission) = self.change(|queue, _| Ok(queue.send(&uplink.mark)))? else {
                break;
            };
            let sent_at = now();
            match uplink.request(OfflineRequest::Submit { submission, patience_us: 0 }).await {
                Ok(answer) => {
                    if !self.change(|queue, _| queue.answered(answer, sent_at))? {
                        break;
                    }
                }
                Err(Unanswered::CutOff(error)) => return Err(error),
                Err(Unanswered::TurnedDown(error)) => {
                    let goes_on = self.change(|queue, _| Ok(queue.turned_down(was_in_doubt)))?;
                    // A server that was busy for all this time would be so for the next one too.
                    if !goes_on || error.kind() == ErrorKind::Timeout {
                        return Err(error);
                    }
                }
            }
            if self.queue.wants_mark() {
                uplink.renew_mark().await?;
            }
        }
        Ok(())
    }

    /// Carries on an open transaction of another device, from the steps that the server last validated. It needs
    /// an empty queue, and a ticket of the same name or an admin's. Without `id`, there must be only one.
    pub async fn resume(&mut self, agent: &Agent, id: Option<&str>) -> Result<Outcome> {
        self.check_server(agent)?;
        let id = id.map(parse_id).transpose()?;
        let mut uplink = Uplink::open(agent).await?;
        let id = match id {
            Some(id) => id,
            None => only_open(uplink.request(OfflineRequest::List).await?)?,
        };
        let Answer::Fetched(submission) = uplink.request(OfflineRequest::Fetch(id)).await? else {
            return Err(unexpected_answer());
        };
        self.change(|queue, _| {
            queue.adopt(submission)?;
            Ok(queue.last(now()).expect("it has just joined the queue"))
        })
    }

    /// The hoard, the queue, and the latest transactions that have ended.
    pub fn status(&self) -> Status {
        self.queue.status(&self.hoard, now())
    }
}

/// An open transaction for which the agent keeps `prefix`.
async fn load(agent: &Agent, prefix: &Blob) -> Result<bdisk_agent::Transaction> {
    let mut txn = agent.begin_read();
    match txn.scan(prefix).await {
        Err(error) if error.kind() != ErrorKind::Conflict => Err(error),
        _ => Ok(txn),
    }
}

fn only_open(answer: Answer) -> Result<CommitId> {
    let Answer::List(open) = answer else { return Err(unexpected_answer()) };
    match &open[..] {
        [(id, _)] => Ok(*id),
        [] => Err(invalid("the server has no open transaction of this ticket")),
        _ => {
            let name =
                |(id, step): &(CommitId, String)| format!("{} (at {step:?})", hex::encode(id.0));
            let names: Vec<_> = open.iter().map(name).collect();
            Err(invalid(format!("several transactions are open; name one: {}", names.join(", "))))
        }
    }
}
