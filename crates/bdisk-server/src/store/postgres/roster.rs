//! The keyring and the list of cells, which any server may change.

use std::io;

use bdisk_net::{Cell, MAX_CELLS};

use super::session::{LONG_PATIENCE, Session};
use super::{StoreUrl, schema, signed, unsigned};
use crate::keyring::{Keyring, Roster};

/// Changes the keyring, and returns the roster with the change. If another server gets in first, `change` is made
/// again, to the keyring that that one left.
pub(crate) fn change_keyring<T, E>(
    url: &StoreUrl,
    known: &Keyring,
    change: impl Fn(&mut Keyring) -> Result<T, E>,
) -> io::Result<(Roster, Result<T, E>)> {
    let session = schema::open(url, LONG_PATIENCE)?;
    loop {
        let roster = read(&session)?;
        if roster.keyring.signing_seed != known.signing_seed {
            return Err(io::Error::other("it now holds another database"));
        }
        let mut keyring = roster.keyring.clone();
        let outcome = change(&mut keyring);
        if outcome.is_err() || keyring == roster.keyring {
            return Ok((roster, outcome));
        }
        let text = keyring.to_toml();
        let swap = "update bdisk.roster set version = version + 1, keyring = $2 where version = $1
                    returning pg_notify('bdisk', '')";
        if session.ask(session.client.execute(swap, &[&signed(roster.version), &text]))? == 1 {
            return Ok((Roster { version: roster.version + 1, keyring, ..roster }, outcome));
        }
    }
}

pub(super) fn read(session: &Session) -> io::Result<Roster> {
    // The cells are read second, so they are at least as new as the version.
    let roster = session.ask(session.client.query_one("select * from bdisk.roster", &[]))?;
    let latest = "select * from (select * from bdisk.cells order by joined_at desc limit $1) as c
                  order by reports";
    let cells = session.ask(session.client.query(latest, &[&(MAX_CELLS as i64 - 1)]))?;
    session.await_standbys()?;
    let cell = |row: &tokio_postgres::Row| {
        Some(Cell {
            groups: row.get::<_, &str>("reports").parse().ok()?,
            source: row.get::<_, Option<&str>>("source").map(str::parse).transpose().ok()?,
            uplink: row.get::<_, &str>("uplink").parse().ok()?,
        })
    };
    Ok(Roster {
        version: unsigned(&roster, "version"),
        keyring: Keyring::parse(roster.get("keyring")).map_err(io::Error::other)?,
        cells: cells.iter().filter_map(cell).collect(),
    })
}

/// Lists a cell, in place of any that had one of its groups.
pub(super) fn enrol(session: &Session, cell: &Cell) -> io::Result<()> {
    let statement = "
        with displaced as (
            delete from bdisk.cells where reports = $2 or pages = $1
        ), listed as (
            insert into bdisk.cells as old values ($1, $2, $3, $4)
            on conflict (reports) do update set source = $3, uplink = $4, joined_at = now()
            where (old.source, old.uplink) is distinct from ($3, $4)
            returning 1
        )
        update bdisk.roster set version = version + 1 from listed";
    let [reports, pages, uplink] =
        [cell.groups.reports(), cell.groups.pages(), cell.uplink].map(|at| at.to_string());
    let source = cell.source.map(|source| source.to_string());
    session.ask(session.client.execute(statement, &[&reports, &pages, &source, &uplink])).map(drop)
}
