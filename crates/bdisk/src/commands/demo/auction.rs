//! An auction in which money moves all the time, and none is ever made or lost.
//!
//! | key | disk | value |
//! | --- | --- | --- |
//! | `live/bid/N` | fast | the lot on block N, its highest bid and whose that is |
//! | `live/purse/N` | middle | what bidder N has not bid |
//! | `lot/N` | slow | the catalogue |

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bdisk_agent::{Agent, Entry, Error, Result, Transaction};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::swarm::{Member, Workload, think};

pub(super) const DISKS: &str = r#"
[[disk]]
name = "bids"
speed = 4
prefixes = ["live/bid/"]

[[disk]]
name = "purses"
speed = 2
prefixes = ["live/purse/"]

[[disk]]
name = "lots"
speed = 1
"#;

const LIVE: &str = "live/";
const BIDS: &str = "live/bid/";
/// How many lots are up at a time.
const BLOCKS: usize = 12;
const LOTS: usize = 1800;
const OPENING_PURSE: i64 = 50_000;

const MAKES: [&str; 7] =
    ["Georgian", "Art Deco", "Victorian", "Danish", "Edo", "Bauhaus", "Baroque"];
const THINGS: [&str; 11] = [
    "desk",
    "clock",
    "teapot",
    "globe",
    "mirror",
    "lamp",
    "chess set",
    "telescope",
    "armchair",
    "vase",
    "music box",
];

/// The state of one block.
#[derive(Serialize, Deserialize)]
pub(super) struct Bid {
    lot: usize,
    /// Taken out of the leader's purse until the lot is sold or somebody bids more.
    pub(super) price: i64,
    pub(super) leader: Option<usize>,
}

impl Bid {
    fn opening(lot: usize) -> Self {
        Self { lot: lot % LOTS, price: 0, leader: None }
    }

    pub(super) fn title(&self) -> String {
        format!("{} {}", MAKES[self.lot % MAKES.len()], THINGS[self.lot % THINGS.len()])
    }

    /// The price at which the hammer falls.
    pub(super) fn estimate(&self) -> i64 {
        100 * fastrand::Rng::with_seed(self.lot as u64).i64(8..40)
    }
}

fn bid_key(block: usize) -> String {
    format!("{BIDS}{block:02}")
}

fn purse_key(bidder: usize) -> String {
    format!("{LIVE}purse/{bidder:04}")
}

fn decode<T: DeserializeOwned>(entry: &Entry) -> Result<T> {
    serde_json::from_slice(entry.value()).map_err(Error::aborted)
}

async fn get<T: DeserializeOwned>(txn: &mut Transaction, key: &str) -> Result<T> {
    decode(&txn.get(key).await?.ok_or_else(|| Error::aborted(format!("{key} is missing")))?)
}

fn put(txn: &mut Transaction, key: &str, value: &impl Serialize) -> Result<()> {
    txn.put(key, serde_json::to_vec(value).map_err(Error::aborted)?);
    Ok(())
}

/// Returns what the purse holds afterwards.
async fn credit(txn: &mut Transaction, bidder: usize, amount: i64) -> Result<i64> {
    let key = purse_key(bidder);
    let purse = get::<i64>(txn, &key).await? + amount;
    put(txn, &key, &purse).map(|()| purse)
}

/// The blocks as `agent` sees them, and the age of that view.
pub(super) async fn blocks(agent: &Agent) -> Result<(Vec<Bid>, Duration)> {
    let entries = agent.scan(BIDS).await?;
    let age = entries.first().map(Entry::age).unwrap_or_default();
    Ok((entries.iter().map(decode).collect::<Result<_>>()?, age))
}

#[derive(Clone)]
pub(super) struct Auction {
    bidders: usize,
    audits: Arc<AtomicU64>,
}

impl Auction {
    pub(super) fn new(bidders: usize) -> Self {
        Self { bidders, audits: Arc::default() }
    }

    /// In how many snapshots the money has been counted.
    pub(super) fn audits(&self) -> u64 {
        self.audits.load(Relaxed)
    }

    /// All the money that there is.
    pub(super) fn money(&self) -> i64 {
        self.bidders as i64 * OPENING_PURSE
    }

    fn audit(&self, live: &[Entry], member: &Member) -> Result<()> {
        let money = |entry: &Entry| match entry.key().starts_with(BIDS.as_bytes()) {
            true => decode(entry).map(|bid: Bid| bid.price),
            false => decode(entry),
        };
        let (found, due) = (live.iter().map(money).sum::<Result<i64>>()?, self.money());
        self.audits.fetch_add(1, Relaxed);
        if found != due {
            let agent = member.index;
            member.faults.violation(format_args!("agent {agent} counted ${found}, and not ${due}"));
        }
        Ok(())
    }
}

impl Workload for Auction {
    fn prefixes(&self) -> Vec<String> {
        vec![LIVE.into()]
    }

    async fn set_up(&self, agent: &Agent) -> Result<()> {
        let mut txn = agent.begin();
        for lot in 0..LOTS {
            let bid = Bid::opening(lot);
            let (title, estimate, seller) = (bid.title(), bid.estimate(), lot % self.bidders);
            let entry = format!("{title}, the property of bidder {seller}. Estimate: ${estimate}.");
            txn.put(format!("lot/{lot:04}"), entry);
        }
        (0..BLOCKS).try_for_each(|block| put(&mut txn, &bid_key(block), &Bid::opening(block)))?;
        (0..self.bidders).try_for_each(|n| put(&mut txn, &purse_key(n), &OPENING_PURSE))?;
        txn.commit().await.map(drop)
    }

    /// Compares two lots, and bids on one. If somebody else bids on that one meanwhile, this bid is lost. If they
    /// bid on the other, it can still be dated before theirs.
    async fn update(&self, member: &Member) -> Result<()> {
        let mut txn = member.agent.begin();
        let [key, other] = [(); 2].map(|()| bid_key(fastrand::usize(..BLOCKS)));
        let (bid, other): (Bid, Bid) = (get(&mut txn, &key).await?, get(&mut txn, &other).await?);
        think().await;

        let next = if bid.price >= bid.estimate() {
            credit(&mut txn, bid.lot % self.bidders, bid.price).await?;
            Bid::opening(bid.lot + BLOCKS)
        } else {
            let raise = if bid.price < other.price { 50 } else { 20 };
            if let Some(outbid) = bid.leader {
                credit(&mut txn, outbid, bid.price).await?;
            }
            if credit(&mut txn, member.index, -(bid.price + raise)).await? < 0 {
                return Ok(());
            }
            Bid { price: bid.price + raise, leader: Some(member.index), ..bid }
        };
        put(&mut txn, &key, &next)?;
        txn.commit().await.map(drop)
    }

    async fn read(&self, member: &Member) -> Result<()> {
        self.audit(&member.agent.scan(LIVE).await?, member)
    }

    async fn conclude(&self, member: &Member) -> anyhow::Result<()> {
        Ok(self.audit(&member.scan_latest(LIVE).await?, member)?)
    }
}
