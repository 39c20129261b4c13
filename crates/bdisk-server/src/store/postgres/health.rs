//! Finding out why the store takes no commits, and saying so.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::Result;
use super::StoreUrl;

pub(super) const NO_STANDBY: &str = "no synchronous standby answers PostgreSQL, so commits wait; \
    start one, or change synchronous_standby_names";

/// Without `pg_monitor`, a role sees that standbys are connected but not their state. It does see its own waits.
const LACKS_STANDBY: &str = "
    select not exists (
        select from pg_stat_replication where coalesce(sync_state, 'sync') in ('sync', 'quorum')
    ) or exists (
        select from pg_stat_activity
        where wait_event = 'SyncRep' and query_start < now() - interval '0.9 s'
          and datname = current_database() and application_name = current_setting('application_name')
    )";

/// What is wrong with a store, if anything is. Each change is logged, and clones share it.
#[derive(Clone)]
pub(crate) struct Alarm(Arc<Mutex<AlarmState>>);

struct AlarmState {
    store: String,
    cause: Option<String>,
    listener: Box<dyn Fn(Option<String>) + Send>,
}

impl Alarm {
    pub(crate) fn new(url: &StoreUrl) -> Self {
        let state = AlarmState { store: url.to_string(), cause: None, listener: Box::new(drop) };
        Self(Arc::new(Mutex::new(state)))
    }

    /// `listener` is given the message of each later change.
    pub(crate) fn listen(&self, listener: impl Fn(Option<String>) + Send + 'static) {
        let mut state = self.0.lock();
        (state.cause, state.listener) = (None, Box::new(listener));
    }

    pub(crate) fn raise(&self, cause: &str) {
        let mut state = self.0.lock();
        if state.cause.as_deref() != Some(cause) {
            state.cause = Some(cause.into());
            let message = format!("cannot use the store {}: {cause}", state.store);
            tracing::warn!("{message}");
            (state.listener)(Some(message));
        }
    }

    pub(crate) fn clear(&self) {
        let mut state = self.0.lock();
        if state.cause.take().is_some() {
            tracing::info!("the store {} is back", state.store);
            (state.listener)(None);
        }
    }

    pub(super) fn cause(&self) -> Option<String> {
        self.0.lock().cause.clone()
    }
}

/// The process of PostgreSQL that serves a connection.
pub(super) struct Backend {
    id: i32,
    /// It tells one running PostgreSQL from another.
    server_started: std::time::SystemTime,
}

impl Backend {
    pub(super) async fn of(client: &Client) -> Result<Self> {
        let query = "select pg_backend_pid(), pg_postmaster_start_time()";
        let row = client.query_one(query, &[]).await?;
        Ok(Self { id: row.get(0), server_started: row.get(1) })
    }

    /// Whether it still runs, in the PostgreSQL that `client` has reached.
    pub(super) async fn is_beside(&self, client: &Client) -> Result<bool> {
        let query = "select pg_postmaster_start_time() = $2 and exists (select from pg_stat_get_activity($1))";
        client.query_one_scalar(query, &[&self.id, &self.server_started]).await
    }
}

/// Whether commits wait for a standby, or would.
pub(super) async fn lacks_standby(client: &Client) -> Result<bool> {
    if setting(client, "synchronous_standby_names").await?.is_empty() {
        return Ok(false);
    }
    match client.query_one_scalar(LACKS_STANDBY, &[]).await {
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => Ok(false),
        answer => answer,
    }
}

pub(super) async fn setting(client: &Client, name: &str) -> Result<String> {
    client.query_one_scalar("select current_setting($1)", &[&name]).await
}
