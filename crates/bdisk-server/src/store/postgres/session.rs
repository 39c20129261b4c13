//! One connection, for callers that block.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tokio_postgres::{AsyncMessage, Client};

use super::StoreUrl;

/// `idle_session_timeout` came with it.
const OLDEST_POSTGRESQL: i32 = 14;
/// The patience of a session that no failover waits for. It may hold a snapshot, which keeps dead rows alive.
pub(super) const LONG_PATIENCE: Duration = Duration::from_secs(60);

/// A paused process keeps its connection, and so its locks and its snapshot. The settings of TCP cover a peer that
/// vanishes in the middle of a query.
const PATIENCE: &str = "
    select set_config('idle_session_timeout', $1, false),
           set_config('idle_in_transaction_session_timeout', $1, false),
           set_config('tcp_user_timeout', $1, false)";

/// A commit that returns must be durable, whatever the database's default. Plans are made once, perhaps while the
/// tables are small, and must use their indexes all the same.
const SETTINGS: &str = "
    select set_config('synchronous_commit', 'on', false)
    where current_setting('synchronous_commit') not in ('on', 'remote_apply');
    set default_transaction_isolation = 'read committed';
    set statement_timeout = 0;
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
    /// A notification has come, or the connection has ended.
    pub(super) stirred: Arc<Notify>,
}

impl Session {
    /// Each end gives up on the other after `patience`.
    pub(super) fn open(url: &StoreUrl, patience: Duration) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let stirred = Arc::new(Notify::new());
        let mut config = url.config.clone();
        let second = Duration::from_secs(1);
        config.tcp_user_timeout(patience).keepalives_idle(second).keepalives_interval(second);
        let log_in = async {
            let (client, mut connection) = config.connect(url.tls.clone()).await?;
            let stirred = stirred.clone();
            tokio::spawn(async move {
                while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                    if let AsyncMessage::Notification(_) = message {
                        stirred.notify_one();
                    }
                }
                stirred.notify_one();
            });
            client.batch_execute(SETTINGS).await?;
            let query = "select current_setting('server_version_num')::integer / 10000";
            let version: i32 = client.query_one_scalar(query, &[]).await?;
            Ok((client, version))
        };
        let (client, version) = within(&runtime, url.login_time(), log_in)?;
        if version < OLDEST_POSTGRESQL {
            return Err(io::Error::other(format!(
                "it runs PostgreSQL {version}, and bdisk needs {OLDEST_POSTGRESQL} or later"
            )));
        }
        let session = Self { client, runtime, stirred };
        session.set_patience(patience)?;
        Ok(session)
    }

    /// Changes how long PostgreSQL waits for this end.
    pub(super) fn set_patience(&self, patience: Duration) -> io::Result<()> {
        self.ask(self.client.execute(PATIENCE, &[&patience.as_millis().to_string()])).map(drop)
    }

    /// Waits for a query, however long it takes.
    pub(super) fn wait<T>(&self, query: impl Future<Output = Result<T>>) -> io::Result<T> {
        self.runtime.block_on(query).map_err(plain)
    }

    /// Waits for a query that should be quick. After an error the session is of no more use.
    pub(super) fn ask<T>(&self, query: impl Future<Output = Result<T>>) -> io::Result<T> {
        within(&self.runtime, Duration::from_secs(30), query)
    }
}

pub(super) type Result<T> = std::result::Result<T, tokio_postgres::Error>;

fn within<T>(
    runtime: &Runtime,
    time: Duration,
    query: impl Future<Output = Result<T>>,
) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "PostgreSQL did not answer in time");
    runtime
        .block_on(async { tokio::time::timeout(time, query).await })
        .map_err(late)?
        .map_err(plain)
}

/// The cause in words. The detail of a database's error is left out: it may quote a row, and so the keyring.
fn plain(error: tokio_postgres::Error) -> io::Error {
    io::Error::other(match (error.as_db_error(), std::error::Error::source(&error)) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    })
}
