//! One transaction of the agent, as commands use it.

use bdisk_agent::{Entry, Error, Mark, Transaction};
use bdisk_agent_driver::AgentExt;
use bdisk_wire::Blob;

use super::{Call, Database, Failure, listing, strings};
use crate::command::Op;
use crate::limits::OUTPUT_BYTES;
use crate::resp::Replies;

pub(super) struct Store<'a> {
    pub(super) database: &'a Database,
    /// `None` for a listing that is a transaction by itself, and so need not gather the keys that it passes over.
    txn: Option<Transaction>,
    /// The reads of the present command, less its writes.
    unwritten_reads: usize,
    has_read_without_writing: bool,
}

impl<'a> Store<'a> {
    pub(super) fn new(database: &'a Database, txn: Transaction) -> Self {
        Self { txn: Some(txn), ..Self::for_one_listing(database) }
    }

    pub(super) fn for_one_listing(database: &'a Database) -> Self {
        Self { database, txn: None, unwritten_reads: 0, has_read_without_writing: false }
    }

    fn txn(&mut self) -> &mut Transaction {
        self.txn.as_mut().expect("a listing uses no single keys")
    }

    pub(super) async fn run(&mut self, call: &Call, out: &mut Replies) -> Result<(), Failure> {
        let result = match call.op {
            Op::Keys => listing::keys(self, &call.request, out).await,
            Op::Scan => listing::scan(self, &call.request, out).await,
            Op::Dbsize => listing::dbsize(self, out).await,
            op => strings::run(self, op, &call.request, out).await,
        };
        self.has_read_without_writing |= std::mem::take(&mut self.unwritten_reads) > 0;
        check_size(out)?;
        result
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
            return self.database.agent.list_keys(prefix, from, visit).await;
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
