//! The checks that are not the oracle's: on what the server sends, on ages, on convergence and on the lists.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::Mode;
use bdisk_wire::block::Header;
use bdisk_wire::uplink::Reply;
use bdisk_wire::{Blob, Position, Span};

use super::plan::LISTS;
use crate::history::{self, Event, Kind};
use crate::oracle::{Op, Outcome, Txn, Violation, Watch, within};
use crate::world::{AgentId, Disk, Epoch, START, World};

pub(super) fn aired(
    disk: &Disk,
    header: &Header,
    bytes: usize,
    limit: usize,
) -> Result<(), Violation> {
    if bytes > limit {
        return Err(format!("a datagram has {bytes} bytes, and the schedule allows {limit}"));
    }
    durable(disk, header.position, "aired")
}

pub(super) fn answered(disk: &Disk, reply: &Reply) -> Result<(), Violation> {
    match reply {
        Reply::Accepted(point) | Reply::Synced(point) => durable(disk, point.position, "answered"),
        Reply::Page(page) | Reply::PageWithDependencies(page, _) => {
            durable(disk, page.stamp.position, "pulled")
        }
        _ => Ok(()),
    }
}

fn durable(disk: &Disk, position: Position, what: &str) -> Result<(), Violation> {
    match position <= disk.last().position {
        true => Ok(()),
        false => Err(format!("commit {} was {what} before it was durable", position.0)),
    }
}

/// What no agent can know of an age: the quickest way from the server, and the drift that it allows for.
pub(super) fn age_slack<T>(world: &World<T>, agent: AgentId) -> Duration {
    world.quickest(agent).saturating_add(world.now().since(START) / 5000)
}

/// The replica has every commit that was acknowledged longer ago than its age.
pub(super) fn age<T>(world: &World<T>, agent: AgentId) -> Result<(), Violation> {
    let (core, now) = world.agent(agent);
    let (Some(age), stats) = (core.age(now), core.stats(now)) else { return Ok(()) };
    let epoch = &world.disk().epochs()[world.epoch_of(agent) as usize - 1];
    let missed = epoch.commits.get((stats.report - epoch.start.position.0) as usize);
    match missed.and_then(|commit| commit.known_at).map(|at| world.now().since(at)) {
        Some(real) if real > age.saturating_add(age_slack(world, agent)) => {
            Err(format!("agent {} says that it is {age:?} old, and is {real:?}", agent.0))
        }
        _ => Ok(()),
    }
}

/// Whether a snapshot of a mirror is the durable state.
pub(super) fn mirror_is_current<T>(world: &mut World<T>, agent: AgentId, prefix: &Blob) -> bool {
    let span = Span::Prefix(prefix.clone());
    let (core, now) = world.act(agent);
    let txn = core.handle_begin(Mode::Snapshot);
    let read = core.poll_read(now, txn, &span);
    core.handle_end(now, txn);
    let Poll::Ready(Ok(entries)) = read else { return false };
    let durable = within(world.disk().rows(), &span).map(|(key, row)| (&key[..], &row.value[..]));
    entries.iter().map(|entry| (entry.key(), entry.value())).eq(durable)
}

/// Whether a watch has told the durable state.
pub(super) fn watch_is_current(disk: &Disk, watch: &Watch) -> bool {
    let span = Span::Prefix(watch.prefix.clone());
    let durable = within(disk.rows(), &span).map(|(key, row)| (key, &row.value));
    let Some((_, told)) = watch.states().last() else { return false };
    told.iter().collect::<Vec<_>>() == durable.collect::<Vec<_>>()
}

/// The lists of each epoch are serializable by what was read and appended alone. That cannot be said of one in which
/// the store was rolled back, where the oracle has to do.
pub(super) fn lists(disk: &Disk, txns: &[Txn]) -> Result<(), Violation> {
    let is_whole = |epoch: &&Epoch| {
        disk.epochs().iter().filter(|e| e.on_the_wire == epoch.on_the_wire).count() == 1
    };
    disk.epochs().iter().filter(is_whole).try_for_each(|epoch| {
        let own = txns.iter().filter(|txn| txn.epoch == epoch.number).map(list_event);
        let events: Vec<_> = [restored_lists(epoch)].into_iter().chain(own).collect();
        let verdict = history::check(&events).map_err(|error| error.to_string())?;
        if verdict.is_serializable() { Ok(()) } else { Err(verdict.to_string()) }
    })
}

/// A history starts with empty lists, so what an epoch starts with is one first transaction.
fn restored_lists(epoch: &Epoch) -> Event {
    let lists = epoch.base.iter().filter_map(|(key, row)| Some((list_name(key)?, &row.value)));
    let ops =
        lists.flat_map(|(name, list)| elements(list).map(move |e| history::Op::append(name, e)));
    Event { kind: Kind::Ok, process: 0, ops: ops.collect() }
}

fn list_event(txn: &Txn) -> Event {
    let mut ops = Vec::new();
    for op in &txn.ops {
        match op {
            Op::Read { span: Span::Key(key), rows, .. } if rows.is_empty() => {
                ops.extend(list_name(key).map(|name| history::Op::read(name, elements(&[]))));
            }
            Op::Read { rows, .. } => ops.extend(rows.iter().filter_map(|(key, row)| {
                Some(history::Op::read(list_name(key)?, elements(&row.value)))
            })),
            Op::Write(write) => {
                let last = write.value.as_ref().and_then(|list| elements(list).last());
                ops.extend(list_name(&write.key).zip(last).map(|(n, e)| history::Op::append(n, e)));
            }
            Op::Unchanged { .. } | Op::Synced(_) => {}
        }
    }
    let kind = match txn.outcome {
        Outcome::Accepted(_) | Outcome::Local => Kind::Ok,
        Outcome::Failed => Kind::Fail,
        Outcome::Unknown => Kind::Info,
    };
    Event { kind, process: txn.number, ops }
}

fn list_name(key: &[u8]) -> Option<&str> {
    str::from_utf8(key).ok().filter(|key| key.starts_with(LISTS))
}

fn elements(list: &[u8]) -> impl Iterator<Item = i64> {
    list.as_chunks().0.iter().map(|&bytes| u32::from_be_bytes(bytes).into())
}
