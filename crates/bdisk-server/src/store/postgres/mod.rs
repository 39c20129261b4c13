//! The store on PostgreSQL, which several servers share. `schema.sql` has the tables.
//!
//! Who leads is settled by an advisory lock, which ends with its connection. Safety does not rest on that: a leader
//! begins a term, and each of its writes takes effect only while the term is still its own.

mod health;
mod libpq;
mod loss;
mod member;
mod pooler;
mod roster;
mod schema;
mod session;
mod snapshot;
mod standby;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;

use bdisk_wire::uplink::Point;
use bdisk_wire::{Lineage, Position, Timestamp};
use tokio_postgres::Row;

pub(crate) use self::health::Alarm;
pub use self::libpq::StoreUrl;
pub(crate) use self::loss::{Aired, Audit, Lost, database_id};
pub(crate) use self::member::{Member, Membership};
pub(crate) use self::roster::change_keyring;
pub(crate) use self::schema::create;
pub(crate) use self::snapshot::{rows, snapshot};

type Result<T> = std::result::Result<T, tokio_postgres::Error>;

/// Advisory locks are numbers that all users of a database share.
const LEADER_LOCK: i64 = i64::from_be_bytes(*b"bdisk:ld");
const CREATION_LOCK: i64 = i64::from_be_bytes(*b"bdisk:cr");

/// The name of the record that holds the [`Lineage`].
const LINEAGE_RECORD: &[u8] = b"t";
/// What [`Term::of`] reads.
const STATE: &str = "
    select state.*, (select value from bdisk.records where name = 't') as lineage from bdisk.state";

/// The time in office of one leader.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Term {
    pub(crate) epoch: u64,
    /// The run of its leader; zero before the first.
    pub(crate) number: u32,
    pub(crate) leader: Option<SocketAddr>,
    /// The terms up to this one.
    pub(crate) lineage: Lineage,
}

impl Term {
    fn of(state: &Row) -> io::Result<Self> {
        let lineage = state.get::<_, Option<&[u8]>>("lineage").map(super::decode).transpose()?;
        Ok(Self {
            lineage: lineage.unwrap_or_default(),
            epoch: unsigned(state, "epoch"),
            number: unsigned(state, "term") as u32,
            leader: state.get::<_, Option<&str>>("leader").and_then(|leader| leader.parse().ok()),
        })
    }
}

/// PostgreSQL has no unsigned integers. No counter comes near the sign bit.
fn signed(number: u64) -> i64 {
    number.cast_signed()
}

fn unsigned(row: &Row, column: &str) -> u64 {
    row.get::<_, i64>(column).cast_unsigned()
}

fn point(state: &Row) -> Point {
    Point {
        position: Position(unsigned(state, "last_position")),
        timestamp: Timestamp(unsigned(state, "last_timestamp")),
    }
}
