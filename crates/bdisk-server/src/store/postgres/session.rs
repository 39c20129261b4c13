//! One connection, for callers that block.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bdisk_wire::Position;
use futures_util::StreamExt;
use tokio::runtime::Runtime;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_postgres::{AsyncMessage, Client};

use super::health::{self, Alarm, Backend};
use super::libpq::{Link, plain};
use super::{Result, StoreUrl, pooler, standby};

/// `idle_session_timeout` came with it.
const OLDEST_POSTGRESQL: i32 = 14;
/// The patience of a session that no failover waits for. It may hold a snapshot, which keeps dead rows alive.
pub(super) const LONG_PATIENCE: Duration = Duration::from_secs(60);
/// How long a query that should be quick may take.
const QUERY_TIME: Duration = Duration::from_secs(30);
/// How long a query may take before another connection asks why, and how often that is asked again.
const STALL_TIME: Duration = Duration::from_secs(1);
/// How long that other connection may take to tell.
const DIAGNOSIS_TIME: Duration = Duration::from_secs(3);

/// A paused process keeps its connection, and so its locks and its snapshot. The settings of TCP cover a peer that
/// vanishes in the middle of a query.
const PATIENCE: &str = "
    select set_config('idle_session_timeout', $1, false),
           set_config('idle_in_transaction_session_timeout', $1, false),
           set_config('tcp_user_timeout', $1, false)";

/// Each is set even if it has that value already, since a reload changes only what a session has not set.
///
/// A commit that returns must be durable, or else come with the warning that it is not. Plans are made once, perhaps
/// while the tables are small, and must use their indexes all the same.
const SETTINGS: &str = "
    select set_config('synchronous_commit', case now when 'remote_apply' then now else 'on' end, false)
    from current_setting('synchronous_commit') as now;
    set client_min_messages = warning;
    set default_transaction_isolation = 'read committed';
    set statement_timeout = 0;
    set lock_timeout = 0;
    select set_config('transaction_timeout', '0', false)
    where current_setting('transaction_timeout', true) is not null;
    set tcp_keepalives_idle = 1;
    set tcp_keepalives_interval = 1;
    set plan_cache_mode = force_generic_plan;
    set enable_seqscan = off;
    set jit = off";

/// It has a runtime of its own, so that a busy uplink cannot cost a leader its lock. Use and drop it only where
/// blocking is allowed.
pub(super) struct Session {
    pub(super) client: Client,
    pub(super) runtime: Runtime,
    pub(super) heard: Arc<Heard>,
    /// Told why a query stalls.
    pub(super) alarm: Alarm,
    url: StoreUrl,
    backend: Backend,
}

/// What PostgreSQL has said unasked.
#[derive(Default)]
pub(super) struct Heard {
    /// The store has news, or the connection has ended.
    pub(super) stirred: Notify,
    /// The last position that the synchronous standbys are known to have.
    pub(super) replicated: watch::Sender<Option<u64>>,
    /// A commit has returned without them.
    wait_was_cancelled: AtomicBool,
}

impl Session {
    /// Each end gives up on the other after `patience`.
    pub(super) fn open(url: &StoreUrl, patience: Duration) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let heard = Arc::<Heard>::default();
        let (client, backend) = runtime.block_on(async {
            let client = drive(url.connect(patience).await?, heard.clone());
            let backend = timeout(QUERY_TIME, vet(url, &client)).await.map_err(|_| late())??;
            io::Result::Ok((client, backend))
        })?;
        let (alarm, url) = (Alarm::new(url), url.clone());
        let session = Self { client, runtime, heard, alarm, url, backend };
        session.ask(session.client.batch_execute(SETTINGS))?;
        session.set_patience(patience)?;
        Ok(session)
    }

    /// Changes how long PostgreSQL waits for this end.
    pub(super) fn set_patience(&self, patience: Duration) -> io::Result<()> {
        self.ask(self.client.execute(PATIENCE, &[&patience.as_millis().to_string()])).map(drop)
    }

    /// Waits for a query for as long as PostgreSQL is at work on it.
    pub(super) fn wait<T>(&self, query: impl Future<Output = Result<T>>) -> io::Result<T> {
        self.runtime.block_on(self.answer(query))
    }

    /// Waits for a query that should be quick. After an error the session is of no more use.
    pub(super) fn ask<T>(&self, query: impl Future<Output = Result<T>>) -> io::Result<T> {
        let answer = self.runtime.block_on(async { timeout(QUERY_TIME, self.answer(query)).await });
        answer.map_err(|_| self.alarm.cause().map_or_else(late, io::Error::other))?
    }

    /// Returns once the synchronous standbys, if there are any, have all that any session has seen so far.
    pub(super) fn await_standbys(&self) -> io::Result<()> {
        self.ask(self.client.batch_execute(standby::EMPTY_COMMIT))
    }

    /// Returns once the synchronous standbys have a position that this connection has read.
    pub(super) fn await_replication(&self, Position(position): Position) -> io::Result<()> {
        let mut replicated = self.heard.replicated.subscribe();
        let is_announced = self.runtime.block_on(async {
            let notice = replicated.wait_for(|&known| known >= Some(position));
            timeout(standby::NOTICE_TIME, notice).await.is_ok()
        });
        if !is_announced {
            self.await_standbys()?;
            self.heard.learn_of_replication(Some(position));
        }
        Ok(())
    }

    async fn answer<T>(&self, query: impl Future<Output = Result<T>>) -> io::Result<T> {
        let answer = tokio::select! {
            biased;
            answer = query => answer.map_err(plain),
            error = self.watch_stall() => Err(error),
        };
        // The warning comes before the answer.
        if self.heard.wait_was_cancelled.load(Relaxed) {
            return Err(io::Error::other(standby::CANCELLED));
        }
        answer
    }

    /// Ends only if no answer can come.
    async fn watch_stall(&self) -> io::Error {
        loop {
            sleep(STALL_TIME).await;
            let diagnose = Box::pin(diagnose(&self.url, &self.backend));
            match diagnose.await {
                Ok(Some(cause)) => self.alarm.raise(&cause),
                Ok(None) => {}
                Err(hopeless) => return hopeless,
            }
        }
    }
}

/// Asks on a new connection why `stalled` does not answer. `None` means that it is merely busy, and an error that
/// waiting is of no use.
async fn diagnose(url: &StoreUrl, stalled: &Backend) -> io::Result<Option<String>> {
    let client = match url.connect(DIAGNOSIS_TIME).await {
        Ok(link) => drive(link, Arc::default()),
        Err(cause) => return Ok(Some(cause.to_string())),
    };
    let ask = async {
        Result::Ok((stalled.is_beside(&client).await?, health::lacks_standby(&client).await?))
    };
    match timeout(DIAGNOSIS_TIME, ask).await {
        Ok(Ok((false, _))) => {
            Err(io::Error::other("PostgreSQL has failed over, or ended the session"))
        }
        Ok(Ok((true, true))) => Ok(Some(health::NO_STANDBY.into())),
        _ => Ok(None),
    }
}

fn late() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "PostgreSQL did not answer in time")
}

/// Checks what is at the other end, before anything is set there.
async fn vet(url: &StoreUrl, client: &Client) -> io::Result<Backend> {
    // PostgreSQL may be out of connections, which is no reason to give up the one that it gave.
    if let Ok(second) = url.connect(LONG_PATIENCE).await {
        pooler::refuse(client, &drive(second, Arc::default())).await?;
    }
    let query = "select current_setting('server_version_num')::integer / 10000";
    match client.query_one_scalar(query, &[]).await.map_err(plain)? {
        OLDEST_POSTGRESQL.. => Backend::of(client).await.map_err(plain),
        version => Err(io::Error::other(format!(
            "it runs PostgreSQL {version}, and bdisk needs {OLDEST_POSTGRESQL} or later"
        ))),
    }
}

/// Polls a connection on the current runtime, until its client is dropped.
pub(super) fn drive(Link { client, mut messages }: Link, heard: Arc<Heard>) -> Client {
    tokio::spawn(async move {
        while let Some(Ok(message)) = messages.next().await {
            match message {
                AsyncMessage::Notification(news) if news.channel() == standby::CHANNEL => {
                    heard.learn_of_replication(news.payload().parse().ok());
                }
                AsyncMessage::Notification(_) => heard.stirred.notify_one(),
                AsyncMessage::Notice(notice) if standby::ends_wait(&notice) => {
                    heard.wait_was_cancelled.store(true, Relaxed);
                }
                _ => {}
            }
        }
        heard.stirred.notify_one();
    });
    client
}

impl Heard {
    pub(super) fn learn_of_replication(&self, position: Option<u64>) {
        self.replicated.send_modify(|known| *known = position.max(*known));
    }
}
