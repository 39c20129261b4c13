//! The whole database at one moment, on a connection of its own.

use std::io;

use bdisk_wire::Timestamp;
use bdisk_wire::uplink::Point;
use futures_util::TryStreamExt;

use super::session::LONG_PATIENCE;
use super::{STATE, StoreUrl, Term, point, schema, unsigned};
use crate::store::{RowStream, Stored};

pub(crate) struct Snapshot {
    pub(crate) term: Term,
    pub(crate) last: Point,
    pub(crate) seal: Timestamp,
    pub(crate) rows: RowStream,
}

pub(crate) fn snapshot(url: &StoreUrl) -> io::Result<Snapshot> {
    let session = schema::open(url, LONG_PATIENCE)?;
    let client = &session.client;
    let (state, rows) = session.wait(async {
        client.batch_execute("begin isolation level repeatable read, read only").await?;
        let state = client.query_one(STATE, &[]).await?;
        let keys = "select key, version, value from bdisk.keys order by key";
        Ok((state, client.query_raw(keys, [0_i32; 0]).await?))
    })?;
    let mut rows = Box::pin(rows);
    let rows = std::iter::from_fn(move || session.wait(rows.try_next()).transpose()).map(|row| {
        let row = row?;
        let bytes = |column: &str| row.get::<_, &[u8]>(column).into();
        let version = Timestamp(unsigned(&row, "version"));
        Ok((bytes("key"), Stored { version, value: bytes("value") }))
    });
    Ok(Snapshot {
        term: Term::of(&state)?,
        last: point(&state),
        seal: Timestamp(unsigned(&state, "seal")),
        rows: Box::new(rows.fuse()),
    })
}

/// Only the rows, and the point that they are at.
pub(crate) fn rows(url: &StoreUrl) -> io::Result<(Point, RowStream)> {
    snapshot(url).map(|snapshot| (snapshot.last, snapshot.rows))
}
