//! The datagrams of one database into shards, verified if there is a ticket.

use bdisk_wire::block::{Dropped, Shard, Verifier, unverified};
use serde::Serialize;

use crate::Datagram;

/// How many datagrams gave no shard, by the reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Refused {
    /// Datagrams that belong to another database.
    pub foreign: u64,
    /// Datagrams that are not as the server signed them.
    pub forged: u64,
    /// Datagrams that are encrypted with a key that is not at hand.
    pub no_key: u64,
}

/// Follows one database through a trace.
pub struct ShardExtractor {
    verifier: Option<Verifier>,
    database: Option<[u8; 4]>,
    opened: u64,
    refused: Refused,
}

impl ShardExtractor {
    /// Believes only what the verifier's server signed.
    pub fn verifying(verifier: Verifier) -> Self {
        Self { verifier: Some(verifier), ..Self::unverified() }
    }

    /// Believes everything, and follows the first database that it meets.
    pub fn unverified() -> Self {
        Self { verifier: None, database: None, opened: 0, refused: Refused::default() }
    }

    /// Whether it checks signatures.
    pub fn verifies(&self) -> bool {
        self.verifier.is_some()
    }

    /// The shard of a datagram.
    pub fn open(&mut self, datagram: &Datagram<'_>) -> Result<Shard, Dropped> {
        let database = datagram.header.database;
        let shard = match &mut self.verifier {
            Some(verifier) => verifier.open(datagram.bytes),
            None if *self.database.get_or_insert(database) != database => Err(Dropped::Foreign),
            None => unverified::shard_without_checking_signature(datagram.bytes),
        };
        *match shard {
            Ok(_) => &mut self.opened,
            Err(Dropped::Foreign) => &mut self.refused.foreign,
            Err(Dropped::NoKey) => &mut self.refused.no_key,
            Err(_) => &mut self.refused.forged,
        } += 1;
        shard
    }

    /// How many datagrams gave a shard.
    pub fn opened(&self) -> u64 {
        self.opened
    }

    /// How many did not.
    pub fn refused(&self) -> Refused {
        self.refused
    }
}
