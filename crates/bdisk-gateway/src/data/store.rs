//! One transaction of the agent, as commands use it.

use bdisk_agent::{Agent, Entry, Error, Mark, Transaction};
use bdisk_agent_driver::AgentExt;
use bdisk_wire::Blob;

use super::cursors::Cursors;
use crate::limits::OUTPUT_BYTES;
use crate::resp::Replies;

pub(super) struct Store<'a> {
    agent: &'a Agent,
    pub(super) cursors: &'a Cursors,
    /// `None` for a listing that is a transaction by itself, and so need not gather the keys that it passes over.
    txn: Option<Transaction>,
    /// The reads of the present command, less its writes.
    unwritten_reads: usize,
    has_read_without_writing: bool,
}

impl<'a> Store<'a> {
    pub(super) fn new(agent: &'a Agent, cursors: &'a Cursors, txn: Option<Transaction>) -> Self {
        Self { agent, cursors, txn, unwritten_reads: 0, has_read_without_writing: false }
    }

    fn txn(&mut self) -> &mut Transaction {
        self.txn.as_mut().expect("a listing uses no single keys")
    }

    /// A command has ended. What it read and did not write stays so.
    pub(super) fn end_command(&mut self) {
        self.has_read_without_writing |= std::mem::take(&mut self.unwritten_reads) > 0;
    }

    pub(super) fn has_read_without_writing(&self) -> bool {
        self.has_read_without_writing
    }

    pub(super) async fn get(&mut self, key: &[u8]) -> Result<Option<Entry>, Error> {
        self.unwritten_reads += 1;
        self.txn().get(key).await
    }

    pub(super) fn put(&mut self, key: &[u8], value: &[u8]) {
        self.unwritten_reads = self.unwritten_reads.saturating_sub(1);
        self.txn().put(key, value);
    }

    pub(super) fn delete(&mut self, key: &[u8]) {
        self.unwritten_reads = self.unwritten_reads.saturating_sub(1);
        self.txn().delete(key);
    }

    pub(super) fn require_unchanged(&mut self, key: &[u8], mark: Mark) {
        self.txn().require_unchanged(key, mark);
    }

    /// Shows `visit` the keys under `prefix`, in order from `from` on, until it returns false.
    pub(super) async fn list(
        &mut self,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&Blob) -> bool,
    ) -> Result<(), Error> {
        let Some(txn) = &mut self.txn else {
            return self.agent.list_keys(prefix, from, visit).await;
        };
        self.unwritten_reads += 1;
        let entries = txn.scan(prefix).await?;
        let start = entries.partition_point(|entry| entry.key() < from);
        _ = entries[start..].iter().all(|entry| visit(&entry.key().into()));
        Ok(())
    }

    pub(super) async fn commit(self) -> Result<(), Error> {
        match self.txn {
            Some(txn) => txn.commit().await.map(drop),
            None => Ok(()),
        }
    }
}

/// Ends the transaction if its reply has grown past the bound.
pub(super) fn check_size(out: &Replies) -> Result<(), Error> {
    match out.bytes.len() > OUTPUT_BYTES {
        true => {
            Err(Error::aborted("the reply is past the limit of 128 MiB; ask for less at a time"))
        }
        false => Ok(()),
    }
}
