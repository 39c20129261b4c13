//! What each command on single keys does. One that refuses does so before it writes or replies.

use bdisk_agent::Entry;
use bdisk_wire::limits;

use super::decimal::Decimal;
use super::failure::Failure;
use super::store::{Store, check_size};
use crate::command::Op;
use crate::resp::{Refusal, Replies, Request, integer, is};

pub(super) async fn run(
    store: &mut Store<'_>,
    op: Op,
    request: &Request,
    out: &mut Replies,
) -> Result<(), Failure> {
    let key = request.get(1).unwrap_or_default();
    match op {
        Op::Get => out.optional(value(&store.get(key).await?)),
        Op::Strlen => out.integer(value(&store.get(key).await?).map_or(0, <[u8]>::len)),
        Op::Type => out.status(if store.get(key).await?.is_some() { "string" } else { "none" }),
        Op::Ttl => out.integer(if store.get(key).await?.is_some() { -1 } else { -2 }),
        Op::Mget => {
            out.array(request.len() - 1);
            for key in request.starting_at(1) {
                out.optional(value(&store.get(key).await?));
                check_size(out)?;
            }
        }
        Op::Exists | Op::Del => {
            let mut found = 0;
            for key in request.starting_at(1) {
                if store.get(key).await?.is_some() {
                    found += 1;
                    if op == Op::Del {
                        store.delete(key);
                    }
                }
            }
            out.integer(found);
        }
        Op::Set => set(store, request, SetOptions::parse(request)?, out).await?,
        Op::Getset => set(store, request, SetOptions { if_present: None, get: true }, out).await?,
        Op::Mset => {
            check_pairs(request, "mset")?;
            put_pairs(store, request);
            out.ok();
        }
        Op::Setnx | Op::Msetnx => {
            check_pairs(request, "msetnx")?;
            for index in (1..request.len()).step_by(2) {
                if store.get(&request[index]).await?.is_some() {
                    out.integer(0);
                    return Ok(());
                }
            }
            put_pairs(store, request);
            out.integer(1);
        }
        Op::Getdel => {
            let old = store.get(key).await?;
            if old.is_some() {
                store.delete(key);
            }
            out.optional(value(&old));
        }
        Op::Append => {
            let joined = [value(&store.get(key).await?).unwrap_or_default(), &request[2]].concat();
            limits::check_value(&joined).map_err(Refusal::from)?;
            store.put(key, &joined);
            out.integer(joined.len());
        }
        Op::Incr | Op::Decr => {
            let step = step(op, request)?;
            let old = value(&store.get(key).await?).map_or(Some(0), integer);
            let sum = old.ok_or(Refusal::NOT_INTEGER)?.checked_add(step);
            let sum = sum.ok_or(Refusal::new("ERR increment or decrement would overflow"))?;
            store.put(key, itoa::Buffer::new().format(sum).as_bytes());
            out.integer(sum);
        }
        Op::Incrbyfloat => {
            let old = Decimal::parse(value(&store.get(key).await?).unwrap_or(b"0"))?;
            let sum = old.plus(Decimal::parse(&request[2])?)?.to_string();
            store.put(key, sum.as_bytes());
            out.bulk(sum);
        }
        _ => plain(op, request, out)?,
    }
    Ok(())
}

/// The commands that need no data.
pub(crate) fn plain(op: Op, request: &Request, out: &mut Replies) -> Result<(), Refusal> {
    match (op, request.len()) {
        (Op::Ping, 1) => out.status("PONG"),
        (Op::Ping | Op::Echo, 2) => out.bulk(&request[1]),
        (Op::Ping, _) => return Err(Refusal::arity("ping")),
        (Op::Select, _) if integer(&request[1]).ok_or(Refusal::NOT_INTEGER)? != 0 => {
            return Err(Refusal::new("ERR DB index is out of range"));
        }
        (Op::Select | Op::Unwatch, _) => out.ok(),
        _ => unreachable!("{op:?} needs data"),
    }
    Ok(())
}

fn value(entry: &Option<Entry>) -> Option<&[u8]> {
    entry.as_ref().map(Entry::value)
}

struct SetOptions {
    /// True for XX, and false for NX.
    if_present: Option<bool>,
    get: bool,
}

impl SetOptions {
    fn parse(request: &Request) -> Result<Self, Refusal> {
        let mut options = Self { if_present: None, get: false };
        for option in request.starting_at(3) {
            if is(option, "nx") && options.if_present != Some(true) {
                options.if_present = Some(false);
            } else if is(option, "xx") && options.if_present != Some(false) {
                options.if_present = Some(true);
            } else if is(option, "get") {
                options.get = true;
            } else if !is(option, "keepttl") {
                return Err(Refusal::SYNTAX);
            }
        }
        Ok(options)
    }
}

async fn set(
    store: &mut Store<'_>,
    request: &Request,
    options: SetOptions,
    out: &mut Replies,
) -> Result<(), Failure> {
    // A plain SET reads nothing, so it cannot conflict.
    let must_read = options.get || options.if_present.is_some();
    let old = if must_read { store.get(&request[1]).await? } else { None };
    let applies = options.if_present.is_none_or(|present| present == old.is_some());
    if applies {
        store.put(&request[1], &request[2]);
    }
    match (options.get, applies) {
        (true, _) => out.optional(value(&old)),
        (false, true) => out.ok(),
        (false, false) => out.optional(None),
    }
    Ok(())
}

fn check_pairs(request: &Request, command: &str) -> Result<(), Refusal> {
    if request.len() % 2 == 1 { Ok(()) } else { Err(Refusal::arity(command)) }
}

fn put_pairs(store: &mut Store<'_>, request: &Request) {
    for index in (1..request.len()).step_by(2) {
        store.put(&request[index], &request[index + 1]);
    }
}

/// What INCR, INCRBY, DECR or DECRBY adds.
fn step(op: Op, request: &Request) -> Result<i64, Refusal> {
    let amount = request.get(2).map_or(Some(1), integer).ok_or(Refusal::NOT_INTEGER)?;
    match op {
        Op::Decr => amount.checked_neg().ok_or(Refusal::new("ERR decrement would overflow")),
        _ => Ok(amount),
    }
}
