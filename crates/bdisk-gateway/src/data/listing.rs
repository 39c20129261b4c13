//! KEYS, SCAN and DBSIZE. They look only at the keys that start as the pattern does.

use bdisk_wire::{Blob, limits};

use super::failure::Failure;
use super::store::{Store, check_size};
use crate::glob;
use crate::limits::NAME_BYTES;
use crate::resp::{Refusal, Replies, Request, integer, is};

/// Ten times Redis's, because a call may have to wait for the seal.
const DEFAULT_COUNT: usize = 100;

pub(super) async fn dbsize(store: &mut Store<'_>, out: &mut Replies) -> Result<(), Failure> {
    let mut count = 0_usize;
    let tally = |_: &Blob| {
        count += 1;
        true
    };
    store.list(b"", b"", tally).await?;
    out.integer(count);
    Ok(())
}

pub(super) async fn keys(
    store: &mut Store<'_>,
    request: &Request,
    out: &mut Replies,
) -> Result<(), Failure> {
    let (keys, _) = find(store, &request[1], b"", usize::MAX).await?;
    reply(&keys, out)
}

pub(super) async fn scan(
    store: &mut Store<'_>,
    request: &Request,
    out: &mut Replies,
) -> Result<(), Failure> {
    let cursor = str::from_utf8(&request[1]).ok().and_then(|cursor| cursor.parse().ok());
    let cursor = cursor.ok_or(Refusal::new("ERR invalid cursor"))?;
    let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], DEFAULT_COUNT, true);
    let mut options = request.starting_at(2);
    while let Some(option) = options.next() {
        let value = options.next().ok_or(Refusal::SYNTAX)?;
        if is(option, "match") {
            pattern = value;
        } else if is(option, "count") {
            let number = usize::try_from(integer(value).ok_or(Refusal::NOT_INTEGER)?);
            count = number.ok().filter(|&count| count > 0).ok_or(Refusal::SYNTAX)?;
        } else if is(option, "type") {
            wants_strings = is(value, "string");
        } else {
            return Err(Refusal::SYNTAX.into());
        }
    }
    let cursors = store.cursors;
    let (keys, next) = match wants_strings {
        true => find(store, pattern, &cursors.resume(cursor), count).await?,
        false => (Vec::new(), None),
    };
    out.array(2);
    out.bulk(next.map_or(0, |key| cursors.issue(key)).to_string());
    reply(&keys, out)
}

/// Looks at `count` keys from `from` on. Returns those that match, and the key after them.
async fn find(
    store: &mut Store<'_>,
    pattern: &[u8],
    from: &[u8],
    count: usize,
) -> Result<(Vec<Blob>, Option<Blob>), Failure> {
    if pattern.len() > NAME_BYTES {
        return Err(Refusal::new("ERR the pattern is past the limit of 4 KiB").into());
    }
    let mut prefix = glob::literal_prefix(pattern);
    prefix.truncate(limits::KEY_BYTES);
    let mut keys = Vec::new();
    let gather = |key: &Blob| {
        keys.push(key.clone());
        keys.len() <= count
    };
    store.list(&prefix, from, gather).await?;
    let next = if keys.len() > count { keys.pop() } else { None };

    // Matching is the slow part, so it holds neither the agent's lock nor, for long, the thread.
    let mut matching = Vec::new();
    for key in keys {
        if glob::matches(pattern, &key) {
            matching.push(key);
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok((matching, next))
}

fn reply(keys: &[Blob], out: &mut Replies) -> Result<(), Failure> {
    out.array(keys.len());
    for key in keys {
        out.bulk(key);
        check_size(out)?;
    }
    Ok(())
}
