//! Making sure that what was written or read would survive the promotion of a synchronous standby.
//!
//! PostgreSQL commits on its own disk first, and hides the commit while it waits for the standby. If that wait is
//! cancelled, its process is ended or PostgreSQL restarts, every reader sees a commit that no standby has. So a writer
//! takes the warning for a failure, and a reader waits for the writer's word or for a commit of its own.

use std::time::Duration;

use tokio_postgres::error::DbError;

/// On this channel the leader names each position that the standbys have confirmed.
pub(super) const CHANNEL: &str = "bdisk_replicated";
pub(super) const CANCELLED: &str = "PostgreSQL's wait for its synchronous standby was cancelled, so a failover could lose the write";
/// How long a follower waits for the leader's word, which saves PostgreSQL a commit for each follower and batch.
pub(super) const NOTICE_TIME: Duration = Duration::from_millis(20);

/// A commit waits for the standbys only if it has written to the WAL. This writes there and nowhere else.
pub(super) const EMPTY_COMMIT: &str = "
    select pg_logical_emit_message(true, 'bdisk', ''::text)
    where current_setting('synchronous_standby_names') <> ''";

/// The text of the warning is translated, and its code is that of any warning.
pub(super) fn ends_wait(notice: &DbError) -> bool {
    notice.routine() == Some("SyncRepWaitForLSN")
}
