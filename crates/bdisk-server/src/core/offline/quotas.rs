//! What each ticket has in the ledger, and what must go to keep that within its budget.

use std::collections::BTreeMap;

use bdisk_wire::CommitId;

/// Twice the largest transaction, and four such tickets.
const TICKET_BYTES: usize = 32 << 20;
const TOTAL_BYTES: usize = 128 << 20;
/// About what an item takes beside its record.
const BOOKKEEPING_BYTES: usize = 384;

#[derive(Default)]
struct TicketUsage {
    /// The transaction and the cost of each, by number.
    items: BTreeMap<u64, (CommitId, usize)>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct TicketQuotas {
    by_ticket: BTreeMap<String, TicketUsage>,
    bytes: usize,
}

impl TicketQuotas {
    pub(super) fn add(&mut self, ticket: &str, number: u64, id: CommitId, record_bytes: usize) {
        let (usage, cost) =
            (self.by_ticket.entry(ticket.into()).or_default(), record_bytes + BOOKKEEPING_BYTES);
        usage.items.insert(number, (id, cost));
        usage.bytes += cost;
        self.bytes += cost;
    }

    pub(super) fn remove(&mut self, ticket: &str, number: u64) {
        let Some(usage) = self.by_ticket.get_mut(ticket) else { return };
        let cost = usage.items.remove(&number).map_or(0, |(_, cost)| cost);
        usage.bytes -= cost;
        self.bytes -= cost;
        if usage.items.is_empty() {
            self.by_ticket.remove(ticket);
        }
    }

    /// The transaction that must go next, now that `ticket` has added one. It is the oldest of that ticket, or of
    /// whichever has the most, so none loses anything for the sake of a greedier one.
    pub(super) fn surplus(&self, ticket: &str) -> Option<CommitId> {
        let own = self.by_ticket.get(ticket).filter(|usage| usage.bytes > TICKET_BYTES);
        let fullest = || self.by_ticket.values().max_by_key(|usage| usage.bytes);
        let usage = own.or_else(|| (self.bytes > TOTAL_BYTES).then(fullest)?)?;
        usage.items.first_key_value().map(|(_, &(id, _))| id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ledger_takes_from_the_fullest_ticket() {
        let mut quotas = TicketQuotas::default();
        for (number, mebibytes) in (0..).zip([1, 30, 31, 30, 30, 10]) {
            assert_eq!(quotas.surplus("0"), None);
            quotas.add(&number.to_string(), number, CommitId([number as u8; 12]), mebibytes << 20);
        }
        assert_eq!(quotas.surplus("5"), Some(CommitId([2; 12])));
        quotas.remove("2", 2);
        assert_eq!(quotas.surplus("5"), None);
    }
}
