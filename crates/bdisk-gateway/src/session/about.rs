//! What the gateway says of itself: INFO, CONFIG and COMMAND.

use crate::command::{Action, COMMANDS, Command, Keys};
use crate::glob;
use crate::resp::{Refusal, Replies, Request, excerpt, is};
use crate::shared::Shared;

/// The Redis whose replies these are. Clients choose their features by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";
const NOTIFY_SETTING: &str = "notify-keyspace-events";

/// HELLO and INFO have different words for a replica.
pub(super) fn role(shared: &Shared, replica: &'static str) -> &'static str {
    if shared.database.agent.has_uplink() { "master" } else { replica }
}

pub(super) fn unknown_subcommand(request: &Request) -> Refusal {
    let (command, subcommand) = (excerpt(&request[0]).to_ascii_uppercase(), excerpt(&request[1]));
    format!("ERR unknown subcommand '{subcommand}'. Try {command} HELP.").into()
}

pub(super) fn info(shared: &Shared, request: &Request, out: &mut Replies) {
    let stats = shared.database.agent.stats();
    let server = vec![
        format!("redis_version:{REDIS_VERSION}"),
        "redis_mode:standalone".into(),
        format!("bdisk_version:{}", env!("CARGO_PKG_VERSION")),
        format!("process_id:{}", std::process::id()),
        format!("uptime_in_seconds:{}", shared.started.elapsed().as_secs()),
    ];
    let clients = vec![
        format!(
            "connected_clients:{}",
            shared.max_clients - shared.client_slots.available_permits()
        ),
        format!("maxclients:{}", shared.max_clients),
    ];
    let replica = vec![
        format!("bdisk_age_ms:{}", stats.age_ms.map_or(-1, i128::from)),
        format!("bdisk_stale:{}", u8::from(stats.stale)),
        format!("bdisk_complete:{}", u8::from(stats.complete)),
        format!("bdisk_report:{}", stats.report),
        format!("bdisk_committed:{}", stats.committed),
        format!("bdisk_unknown:{}", stats.unknown),
        format!("bdisk_uplink_bytes:{}", stats.uplink_bytes),
    ];
    let keyspace = (stats.keys > 0).then(|| format!("db0:keys={},expires=0,avg_ttl=0", stats.keys));
    let sections = [
        ("Server", server),
        ("Clients", clients),
        // Some clients send nothing while this is 1. Reads wait for the mirrors by themselves.
        ("Persistence", vec!["loading:0".into()]),
        ("Replication", vec![format!("role:{}", role(shared, "slave"))]),
        ("Cluster", vec!["cluster_enabled:0".into()]),
        ("Bdisk", replica),
        ("Keyspace", Vec::from_iter(keyspace)),
    ];
    let is_wanted = |title| {
        let names = [title, "all", "default", "everything"];
        request.len() == 1
            || request.starting_at(1).any(|asked| names.iter().any(|name| is(asked, name)))
    };
    let wanted =
        sections.into_iter().filter(|(title, _)| is_wanted(title)).map(|(title, lines)| {
            lines.iter().fold(format!("# {title}\r\n"), |text, line| text + line + "\r\n")
        });
    out.text(&wanted.collect::<Vec<_>>().join("\r\n"));
}

pub(super) fn config(shared: &Shared, request: &Request, out: &mut Replies) -> Result<(), Refusal> {
    if is(&request[1], "set") {
        // Programs switch notifications on before they subscribe, and these are on already.
        let is_on = |flags: &[u8]| !flags.is_empty() && flags.iter().all(|f| b"KEAg$".contains(f));
        if request.len() != 4 || !is(&request[2], NOTIFY_SETTING) || !is_on(&request[3]) {
            return Err(Refusal::new(
                "ERR CONFIG SET is not supported: use the flags of bdisk agent",
            ));
        }
        out.ok();
        return Ok(());
    }
    if !is(&request[1], "get") {
        return Err(unknown_subcommand(request));
    }
    if request.len() < 3 {
        return Err(Refusal::arity("config|get"));
    }
    let mut settings = vec![
        ("appendonly", "no".to_owned()),
        ("databases", "1".into()),
        ("maxclients", shared.max_clients.to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        (NOTIFY_SETTING, "g$KE".into()),
        ("proto-max-bulk-len", bdisk_wire::limits::VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let patterns: Vec<_> = request.starting_at(2).map(<[u8]>::to_ascii_lowercase).collect();
    settings.retain(|(name, _)| patterns.iter().any(|p| glob::matches(p, name.as_bytes())));
    out.map(settings.len());
    for (name, value) in settings {
        out.bulk(name);
        out.bulk(value);
    }
    Ok(())
}

pub(super) fn command(request: &Request, out: &mut Replies) -> Result<(), Refusal> {
    let subcommand = request.get(1).unwrap_or(b"info").to_ascii_lowercase();
    match (&subcommand[..], request.len()) {
        (b"info", ..=2) => {
            out.array(COMMANDS.len());
            COMMANDS.iter().for_each(|command| describe(command, out));
        }
        (b"info", len) => {
            out.array(len - 2);
            for name in request.starting_at(2) {
                match Command::named(name) {
                    Some(command) => describe(command, out),
                    None => out.optional(None),
                }
            }
        }
        (b"count", 2) => out.integer(COMMANDS.len()),
        (b"list", 2) => out.bulks(&Vec::from_iter(COMMANDS.iter().map(|command| command.name))),
        (b"docs", _) => out.map(0),
        (b"count" | b"list", _) => return Err(Refusal::SYNTAX),
        _ => return Err(unknown_subcommand(request)),
    }
    Ok(())
}

fn describe(command: &Command, out: &mut Replies) {
    let flags: &[_] = match command.action {
        Action::Read(_) => &["readonly"],
        Action::Write(_) => &["write"],
        Action::Plain(_) | Action::Control(_) => &[],
    };
    let first_last_and_step = match command.keys {
        Keys::None => [0, 0, 0],
        Keys::First => [1, 1, 1],
        Keys::All => [1, -1, 1],
        Keys::Pairs => [1, -1, 2],
    };
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.array(flags.len());
    flags.iter().for_each(|flag| out.status(flag));
    first_last_and_step.into_iter().for_each(|position| out.integer(position));
    // ACL categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.array(0));
}
