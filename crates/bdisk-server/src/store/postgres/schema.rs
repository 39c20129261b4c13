//! Making a database, and recognising one.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bdisk_wire::Blob;
use bdisk_wire::uplink::Point;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;

use super::session::{LONG_PATIENCE, Session};
use super::{CREATION_LOCK, StoreUrl, signed};
use crate::store::Stored;

/// The version of the tables, and of the encoded values in them.
const VERSION: i32 = 1;

/// Makes the database in one transaction, unless there is one. Returns whether it did.
pub(crate) fn create(
    url: &StoreUrl,
    keyring: impl FnOnce() -> io::Result<String>,
    epoch: u64,
    last: Point,
    rows: impl Iterator<Item = io::Result<(Blob, Stored)>>,
) -> io::Result<bool> {
    let session = Session::open(url, LONG_PATIENCE)?;
    let client = &session.client;
    if exists(&session)? {
        return Ok(false);
    }
    // Servers that start together take turns. The lock ends with the session.
    session.wait(client.execute("select pg_advisory_lock($1)", &[&CREATION_LOCK]))?;
    if exists(&session)? {
        return Ok(false);
    }
    let keyring = keyring()?;
    let copy = session.wait(async {
        client.batch_execute(concat!("begin;", include_str!("schema.sql"))).await?;
        client.execute("insert into bdisk.format values ($1)", &[&VERSION]).await?;
        client.execute("insert into bdisk.roster (keyring) values ($1)", &[&keyring]).await?;
        let state = "insert into bdisk.state (epoch, last_position, last_timestamp, seal)
                     values ($1, $2, $3, $3)";
        let [epoch, position, timestamp] = [epoch, last.position.0, last.timestamp.0].map(signed);
        client.execute(state, &[&epoch, &position, &timestamp]).await?;
        client.copy_in("copy bdisk.keys from stdin (format binary)").await
    })?;
    let mut copy = pin!(BinaryCopyInWriter::new(copy, &[Type::BYTEA, Type::INT8, Type::BYTEA]));
    for row in rows {
        let (key, Stored { version, value }) = row?;
        session.wait(copy.as_mut().write(&[&&key[..], &signed(version.0), &&value[..]]))?;
    }
    session.wait(copy.finish())?;
    session.wait(client.batch_execute("commit"))?;
    Ok(true)
}

/// Whether there is a database. One of another version is an error.
pub(super) fn exists(session: &Session) -> io::Result<bool> {
    let query = "select to_regclass('bdisk.format') is not null";
    if !session.ask(session.client.query_one_scalar::<bool, _>(query, &[]))? {
        return Ok(false);
    }
    match session.ask(session.client.query_one_scalar("select version from bdisk.format", &[]))? {
        VERSION => Ok(true),
        other => Err(io::Error::other(format!(
            "its schema has version {other}, and this bdisk reads only version {VERSION}; upgrade bdisk"
        ))),
    }
}

/// A session with a database that this build can read.
pub(super) fn open(url: &StoreUrl, patience: Duration) -> io::Result<Session> {
    let session = Session::open(url, patience)?;
    if exists(&session)? { Ok(session) } else { Err(io::Error::other("its schema bdisk is gone")) }
}
