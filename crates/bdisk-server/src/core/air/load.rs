//! How much of the air commits take, and so how many more may be certified.
//!
//! Reports are heard in order, so one that takes long to air holds up every reader and every other writer. The values
//! of such a commit are therefore *deferred*: they follow its report in the gaps between later ones.

use bdisk_wire::uplink::Write;

use crate::store::Accepted;

/// How much may wait for a report, or be in one batch.
const PENDING_BYTES: usize = 16 << 20;
/// What a deferred value takes beside its key and its bytes.
const DEFERRAL_BYTES: usize = 16;

/// Commits with deferred values wait only for others of about their size: within a power of four, up to 16 MiB.
pub(super) const SIZE_CLASSES: usize = 13;

/// The class of a commit that defers this many bytes.
pub(super) fn size_class(bytes: usize) -> usize {
    (bytes.max(1).ilog2() as usize / 2).min(SIZE_CLASSES - 1)
}

/// Decides which values travel with their reports.
#[derive(Clone, Copy)]
pub(super) struct ValuePolicy {
    /// Reports carry no values, and no values are deferred.
    pub(super) invalidate_only: bool,
    /// The most that one commit should put ahead of later reports.
    pub(super) commit_bytes: usize,
}

impl ValuePolicy {
    /// Whether a commit with these writes has its values deferred, where that [pays](is_worth_deferring).
    pub(super) fn defers(self, writes: &[Write]) -> bool {
        !self.invalidate_only && deferrable_bytes(writes) > self.commit_bytes
    }

    /// Whether a commit takes long to air all the same, for its many keys.
    pub(super) fn is_long(self, commit: &Accepted) -> bool {
        let mut load = Load::default();
        load.add(commit, self);
        load.report_bytes > self.commit_bytes
    }
}

/// A deferred value repeats its key, so a short one is better left in its report.
pub(super) fn is_worth_deferring(key: &[u8], value: &[u8]) -> bool {
    value.len() > key.len() + DEFERRAL_BYTES
}

fn deferrable_bytes(writes: &[Write]) -> usize {
    let values = writes.iter().filter_map(|write| Some((&write.key, write.value.as_ref()?)));
    values.filter(|(key, value)| is_worth_deferring(key, value)).map(|(_, value)| value.len()).sum()
}

/// What some commits take up.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    /// What goes ahead of later reports: ids, timestamps, keys, and the values that are not deferred.
    pub(super) report_bytes: usize,
    deferred_bytes: [usize; SIZE_CLASSES],
    /// All their values, which are in memory whether or not they are aired.
    value_bytes: usize,
}

impl Load {
    pub(super) fn add(&mut self, commit: &Accepted, policy: ValuePolicy) {
        let reads = commit.reads.iter().map(|span| span.bytes().len() + 2);
        let keys = commit.writes.iter().map(|write| write.key.len() + 10);
        let names = 25 + commit.precedes.bytes() + reads.chain(keys).sum::<usize>();
        let values: usize = commit.writes.iter().flat_map(|w| &w.value).map(|v| v.len()).sum();
        let deferred =
            if policy.defers(&commit.writes) { deferrable_bytes(&commit.writes) } else { 0 };
        self.report_bytes += names + if policy.invalidate_only { 0 } else { values - deferred };
        self.deferred_bytes[size_class(deferred)] += deferred;
        self.value_bytes += values;
    }
}

/// How many more commits may be certified before writers have to wait for the air.
pub(in crate::core) struct Capacity {
    /// Of the commits that have no report yet.
    pub(super) load: Load,
    /// How much more may be queued in the report lane.
    pub(super) air_bytes: usize,
    /// The deferred values that are queued.
    pub(super) deferred_bytes: [usize; SIZE_CLASSES],
    pub(super) policy: ValuePolicy,
}

impl Capacity {
    pub(in crate::core) fn take(&mut self, commit: &Accepted) {
        self.load.add(commit, self.policy);
    }

    pub(in crate::core) fn bytes(&self) -> usize {
        let values = PENDING_BYTES.saturating_sub(self.load.value_bytes);
        self.air_bytes.min(PENDING_BYTES).saturating_sub(self.load.report_bytes).min(values)
    }

    pub(in crate::core) fn is_full(&self) -> bool {
        self.bytes() == 0
    }

    /// A commit whose values would be deferred waits until those of earlier ones in its class have nearly left.
    pub(in crate::core) fn fits(&self, writes: &[Write]) -> bool {
        let class = size_class(deferrable_bytes(writes));
        self.deferred_bytes[class] + self.load.deferred_bytes[class] <= self.policy.commit_bytes
            || !self.policy.defers(writes)
    }
}
