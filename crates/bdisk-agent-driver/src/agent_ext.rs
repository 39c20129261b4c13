//! Ways to read an agent that the gateway and the command need, and that are not promised to users.

use bdisk_agent_core::{Core, Result};
use bdisk_wire::Blob;
use bdisk_wire::air::Notice;

use crate::agent::Agent;
use crate::shared::now;

/// More methods of an [`Agent`].
pub trait AgentExt {
    /// Lends `read` the latest value of one key, under one lock and with no allocation. `None` where that would
    /// have to wait or fail: [`Agent::get`] then does.
    fn peek<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> T) -> Option<T>;

    /// Shows `visit` one snapshot's keys under `prefix`, in order from `from` on, until it returns false.
    fn list_keys(
        &self,
        prefix: &[u8],
        from: &[u8],
        visit: impl FnMut(&Blob) -> bool,
    ) -> impl Future<Output = Result<()>>;

    /// Makes later snapshots wait for the seal to pass every commit heard so far. Nothing is sent.
    fn catch_up(&self);

    /// The prefixes that the agent mirrors.
    fn mirrors(&self) -> Vec<Blob>;

    /// What the server last said of its disks.
    fn notice(&self) -> Option<Notice>;
}

impl AgentExt for Agent {
    fn peek<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> T) -> Option<T> {
        let now = now();
        self.0.shared.with(|core| core.poll_peek(now, key).map(|value| read(value.map(|v| &**v))))
    }

    async fn list_keys(
        &self,
        prefix: &[u8],
        from: &[u8],
        visit: impl FnMut(&Blob) -> bool,
    ) -> Result<()> {
        self.begin_read().list(prefix, from, visit).await
    }

    fn catch_up(&self) {
        self.0.shared.with(Core::handle_catch_up);
    }

    fn mirrors(&self) -> Vec<Blob> {
        self.0.shared.with(|core| core.config().mirrors.clone())
    }

    fn notice(&self) -> Option<Notice> {
        self.0.shared.with(|core| core.notice().cloned())
    }
}
