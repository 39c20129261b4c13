//! The store's contract, for the member that holds the lead.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use bdisk_wire::uplink::Point;
use bdisk_wire::{Position, Timestamp, encode};
use futures_util::FutureExt;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Row, Statement};

use super::{Member, PATIENCE, run_number};
use crate::store::postgres::{LINEAGE_RECORD, STATE, Term, point, rows, signed, standby, unsigned};
use crate::store::{
    Batch, RECEIPTS_KEPT, Receipt, RecoveredState, RowStream, RunNumber, Store, decode,
};

/// What an entry of the log counts for beside its bytes, so that the size of the log bounds its rows too.
const ENTRY_BYTES: u64 = 1 << 10;
/// The log is trimmed this many times while it turns over once.
const TRIMS: u64 = 16;
/// The slowest way to PostgreSQL that the largest batch gets through.
const LEAST_BYTES_PER_SECOND: usize = 2 << 20;

/// A new leader knows nothing of what its predecessor read, so it seals all of the past. The lineage `$5` was made
/// for the term `$2` and the position `$3`.
const BEGIN_TERM: &str = "
    with begun as (
        update bdisk.state set runs = runs + 1, term = runs + 1, leader = $1, seal = last_timestamp
        where term = $2 and last_position = $3 returning *
    ), recorded as (
        insert into bdisk.records select $4, $5 from begun
        on conflict (name) do update set value = excluded.value
    )
    select *, pg_notify('bdisk', '') from begun";

const CONFIRM: &str =
    "select version from bdisk.state, bdisk.roster where epoch = $1 and term = $2";

/// This need not wait for the disk: whatever loses it also ends the term, and the next one seals more.
const SEAL: &str = "
    update bdisk.state set seal = $3 from bdisk.roster where epoch = $1 and term = $2
    returning version, set_config('synchronous_commit', 'off', true), pg_notify('bdisk', '')";

const TRIM: &str = "
    with fence as (
        select * from bdisk.state where epoch = $1 and term = $2
    ), forgotten as (
        delete from bdisk.receipts where last_position <= (select last_position - $4 from fence)
    )
    delete from bdisk.log where follows < (
        select follows from bdisk.log where end_byte > (select log_bytes - $3 from fence)
        order by follows limit 1
    )";

pub(super) struct Lead {
    epoch: i64,
    term: i64,
    position: Position,
    seal: Timestamp,
    untrimmed_bytes: u64,
    write: Statement,
    confirm: Statement,
    advance_seal: Statement,
    notify: Statement,
}

impl Store for Member {
    fn start(&self) -> io::Result<(RunNumber, RecoveredState)> {
        let (session, client) = (&self.session, &self.session.client);
        let address = self.membership.peer_address.to_string();
        let before = session.ask(client.query_one(STATE, &[]))?;
        let (Term { number, mut lineage, .. }, after) =
            (Term::of(&before)?, point(&before).position);
        lineage.begin_term(bdisk_net::random(), after);
        let parameters: [&(dyn ToSql + Sync); _] =
            [&address, &i64::from(number), &signed(after.0), &LINEAGE_RECORD, &encode(&lineage)];
        let state = session.ask(client.query_opt(BEGIN_TERM, &parameters))?;
        let state = state.ok_or_else(|| io::Error::other("another server is still writing"))?;
        let (epoch, term, last) =
            (unsigned(&state, "epoch"), unsigned(&state, "term"), point(&state));
        session.heard.learn_of_replication(Some(last.position.0));
        session.ask(client.batch_execute("unlisten *"))?;

        // Another term may have begun meanwhile. The first write then fails, before anything is answered.
        let recent = "select receipts from bdisk.receipts
                      where last_position > $1 and last_position <= $2 order by last_position";
        let bounds = [last.position.0.saturating_sub(RECEIPTS_KEPT), last.position.0].map(signed);
        let mut receipts = Vec::new();
        for row in session.ask(client.query(recent, &[&bounds[0], &bounds[1]]))? {
            receipts.extend(decode::<Vec<Receipt>>(row.get(0))?);
        }
        receipts.drain(..receipts.len().saturating_sub(RECEIPTS_KEPT as usize));
        let others = "select * from bdisk.records where name <> $1 order by name";
        let records = session.ask(client.query(others, &[&LINEAGE_RECORD]))?;
        let bytes = |row: &Row, column: &str| row.get::<_, &[u8]>(column).into();
        let records = records.iter().map(|row| (bytes(row, "name"), bytes(row, "value"))).collect();

        *self.lead.lock() = Some(Lead {
            epoch: signed(epoch),
            term: signed(term),
            position: last.position,
            seal: last.timestamp,
            untrimmed_bytes: u64::MAX,
            write: session.ask(client.prepare(include_str!("write.sql")))?,
            confirm: session.ask(client.prepare(CONFIRM))?,
            advance_seal: session.ask(client.prepare(SEAL))?,
            notify: session.ask(client.prepare("select pg_notify($1, $2)"))?,
        });
        Ok((
            RunNumber { epoch, run: run_number(term)? },
            RecoveredState { last, receipts, records, lineage, deletions: None },
        ))
    }

    fn write(&self, batch: &Batch) -> io::Result<()> {
        let mut lead = self.lead.lock();
        let lead = lead.as_mut().expect("the server starts the store before it writes");
        let (session, client) = (&self.session, &self.session.client);
        let answer = if !batch.is_empty() {
            self.trim(lead)?;
            self.write_changes(lead, batch)?
        } else if batch.seal > lead.seal {
            let seal = signed(batch.seal.0);
            session.ask(client.query_opt(&lead.advance_seal, &[&lead.epoch, &lead.term, &seal]))?
        } else {
            session.ask(client.query_opt(&lead.confirm, &[&lead.epoch, &lead.term]))?
        };
        let answer = answer.ok_or_else(|| io::Error::other("another server has taken the lead"))?;
        *self.roster_version.lock() = unsigned(&answer, "version");
        if batch.last.position > lead.position && answer.get("has_standbys") {
            // The first poll sends it. Followers can do without it, so nothing waits for the answer.
            let position = batch.last.position.0.to_string();
            client.execute(&lead.notify, &[&standby::CHANNEL, &position]).now_or_never();
        }
        (lead.position, lead.seal) = (batch.last.position, batch.seal);
        Ok(())
    }

    fn snapshot(&self) -> io::Result<(Point, RowStream)> {
        rows(&self.membership.url)
    }
}

impl Member {
    fn trim(&self, lead: &mut Lead) -> io::Result<()> {
        let kept = self.membership.log_bytes;
        if lead.untrimmed_bytes >= kept / TRIMS {
            let limits = [kept.min(i64::MAX as u64), RECEIPTS_KEPT].map(signed);
            let parameters: [&(dyn ToSql + Sync); _] =
                [&lead.epoch, &lead.term, &limits[0], &limits[1]];
            self.session.ask(self.session.client.execute(TRIM, &parameters))?;
            lead.untrimmed_bytes = 0;
        }
        Ok(())
    }

    fn write_changes(&self, lead: &mut Lead, batch: &Batch) -> io::Result<Option<Row>> {
        // One statement may change a row only once.
        let mut latest = BTreeMap::new();
        for commit in &batch.commits {
            let version = signed(commit.receipt.point.timestamp.0);
            latest
                .extend(commit.writes.iter().map(|w| (&w.key[..], (version, w.value.as_deref()))));
        }
        let puts =
            latest.iter().filter_map(|(&key, &(version, value))| Some((key, version, value?)));
        let (keys, versions, values): (Vec<_>, Vec<_>, Vec<_>) = puts.collect();
        let deleted: Vec<_> =
            latest.iter().filter(|(_, (_, v))| v.is_none()).map(|(&k, _)| k).collect();
        let kept = batch.records.iter().filter_map(|r| Some((&r.name[..], r.value.as_deref()?)));
        let (names, records): (Vec<_>, Vec<_>) = kept.collect();
        let erased: Vec<_> =
            batch.records.iter().filter(|r| r.value.is_none()).map(|r| &r.name[..]).collect();

        let entry = encode(&(batch.seal, &batch.commits));
        let receipts =
            encode(&batch.commits.iter().map(|commit| commit.receipt).collect::<Vec<_>>());
        let bytes = if batch.commits.is_empty() { 0 } else { entry.len() as u64 + ENTRY_BYTES };
        lead.untrimmed_bytes += bytes;
        let Point { position, timestamp } = batch.last;
        let [follows, position, timestamp, seal, bytes] =
            [lead.position.0, position.0, timestamp.0, batch.seal.0, bytes].map(signed);
        #[rustfmt::skip]
        let parameters: [&(dyn ToSql + Sync); _] = [
            &lead.epoch, &lead.term, &follows, &position, &timestamp, &seal, &bytes, &entry, &receipts,
            &keys, &versions, &values, &deleted, &names, &records, &erased,
        ];
        let write = || self.session.ask(self.session.client.query_opt(&lead.write, &parameters));
        // To PostgreSQL a session is idle until all the parameters have arrived.
        let sent =
            entry.len() + values.iter().chain(&records).map(|bytes| bytes.len()).sum::<usize>();
        match (sent / LEAST_BYTES_PER_SECOND) as u64 {
            0 => write(),
            seconds => {
                self.session.set_patience(PATIENCE + Duration::from_secs(seconds))?;
                write().and_then(|answer| self.session.set_patience(PATIENCE).map(|()| answer))
            }
        }
    }
}
