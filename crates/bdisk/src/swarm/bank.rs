//! Transfers between accounts, whose total every snapshot must show.
//!
//! All swarms on a database share the one bank.

use bdisk_agent::{Agent, Entry, Result};

use super::{Member, Workload, think};

const PREFIX: &str = "swarm/bank/";
const ACCOUNTS: usize = 32;
const OPENING_BALANCE: u32 = 1000;
const TOTAL: u64 = ACCOUNTS as u64 * OPENING_BALANCE as u64;

pub(crate) struct Bank;

fn account(number: usize) -> String {
    format!("{PREFIX}{number:02}")
}

fn balance(entry: &Entry) -> Option<u64> {
    entry.text()?.parse::<u32>().ok().map(u64::from)
}

fn audit(accounts: &[Entry], member: &Member) {
    let total: u64 = accounts.iter().filter_map(balance).sum();
    if (accounts.len(), total) != (ACCOUNTS, TOTAL) {
        member.faults.violation(format_args!(
            "agent {} saw {total} in {} accounts under {PREFIX}, and not {TOTAL} in {ACCOUNTS}",
            member.index,
            accounts.len()
        ));
    }
}

impl Workload for Bank {
    fn prefixes(&self) -> Vec<String> {
        vec![PREFIX.into()]
    }

    async fn set_up(&self, agent: &Agent) -> Result<()> {
        agent
            .update(async |txn| {
                if txn.scan(PREFIX).await?.is_empty() {
                    (0..ACCOUNTS).for_each(|n| txn.put(account(n), OPENING_BALANCE.to_string()));
                }
                Ok(())
            })
            .await
    }

    async fn update(&self, member: &Member) -> Result<()> {
        let payer = fastrand::usize(..ACCOUNTS);
        let payee = (payer + fastrand::usize(1..ACCOUNTS)) % ACCOUNTS;
        let (payer, payee) = (account(payer), account(payee));

        let mut txn = member.agent.begin();
        let from = txn.get(&payer).await?.as_ref().and_then(balance);
        let to = txn.get(&payee).await?.as_ref().and_then(balance);
        // This agent has not heard of the bank yet, or the next audit will find it broken.
        let (Some(from), Some(to)) = (from, to) else { return Ok(()) };
        think().await;
        let amount = fastrand::u64(0..=from);
        txn.put(payer, (from - amount).to_string());
        txn.put(payee, (to + amount).to_string());
        txn.commit().await.map(drop)
    }

    async fn read(&self, member: &Member) -> Result<()> {
        let accounts = member.agent.scan(PREFIX).await?;
        // A snapshot may be from before the bank was opened.
        if !accounts.is_empty() {
            audit(&accounts, member);
        }
        Ok(())
    }

    async fn conclude(&self, member: &Member) -> anyhow::Result<()> {
        let accounts = member.scan_latest(PREFIX).await?;
        if member.agent.has_uplink() || !accounts.is_empty() {
            audit(&accounts, member);
        }
        Ok(())
    }
}
