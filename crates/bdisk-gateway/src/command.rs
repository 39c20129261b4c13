//! The catalogue of commands, and what can be checked before one runs.

use bdisk_wire::limits;

use crate::resp::{Refusal, Request, excerpt, is};

/// A command that can be part of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Get,
    Mget,
    Exists,
    Strlen,
    Type,
    Ttl,
    Keys,
    Scan,
    Dbsize,
    Set,
    Setnx,
    Getset,
    Mset,
    Msetnx,
    Del,
    Getdel,
    Append,
    Incr,
    Decr,
    Incrbyfloat,
    Ping,
    Echo,
    Select,
    Unwatch,
}

/// A command about the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Control {
    Watch,
    Multi,
    Exec,
    Discard,
    Subscribe,
    Psubscribe,
    Unsubscribe,
    Punsubscribe,
    Hello,
    Auth,
    Client,
    Command,
    Config,
    Info,
    Reset,
    Quit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Read(Op),
    Write(Op),
    /// The command needs no data.
    Plain(Op),
    Control(Control),
}

/// Which arguments are keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keys {
    None,
    First,
    All,
    /// Keys and values take turns.
    Pairs,
}

pub(crate) struct Command {
    pub(crate) name: &'static str,
    /// As in Redis: it counts the name, and a negative one is a minimum.
    pub(crate) arity: isize,
    pub(crate) keys: Keys,
    pub(crate) action: Action,
}

const fn read(name: &'static str, arity: isize, keys: Keys, op: Op) -> Command {
    Command { name, arity, keys, action: Action::Read(op) }
}

const fn write(name: &'static str, arity: isize, keys: Keys, op: Op) -> Command {
    Command { name, arity, keys, action: Action::Write(op) }
}

const fn plain(name: &'static str, arity: isize, op: Op) -> Command {
    Command { name, arity, keys: Keys::None, action: Action::Plain(op) }
}

const fn control(name: &'static str, arity: isize, control: Control) -> Command {
    Command { name, arity, keys: Keys::None, action: Action::Control(control) }
}

/// Searched in order, so the most used come first.
pub(crate) static COMMANDS: &[Command] = &[
    read("get", 2, Keys::First, Op::Get),
    write("set", -3, Keys::First, Op::Set),
    read("mget", -2, Keys::All, Op::Mget),
    read("exists", -2, Keys::All, Op::Exists),
    read("strlen", 2, Keys::First, Op::Strlen),
    read("type", 2, Keys::First, Op::Type),
    read("ttl", 2, Keys::First, Op::Ttl),
    read("pttl", 2, Keys::First, Op::Ttl),
    read("keys", 2, Keys::None, Op::Keys),
    read("scan", -2, Keys::None, Op::Scan),
    read("dbsize", 1, Keys::None, Op::Dbsize),
    write("setnx", 3, Keys::First, Op::Setnx),
    write("getset", 3, Keys::First, Op::Getset),
    write("mset", -3, Keys::Pairs, Op::Mset),
    write("msetnx", -3, Keys::Pairs, Op::Msetnx),
    write("del", -2, Keys::All, Op::Del),
    write("unlink", -2, Keys::All, Op::Del),
    write("getdel", 2, Keys::First, Op::Getdel),
    write("append", 3, Keys::First, Op::Append),
    write("incr", 2, Keys::First, Op::Incr),
    write("incrby", 3, Keys::First, Op::Incr),
    write("decr", 2, Keys::First, Op::Decr),
    write("decrby", 3, Keys::First, Op::Decr),
    write("incrbyfloat", 3, Keys::First, Op::Incrbyfloat),
    plain("ping", -1, Op::Ping),
    plain("echo", 2, Op::Echo),
    plain("select", 2, Op::Select),
    plain("unwatch", 1, Op::Unwatch),
    Command { keys: Keys::All, ..control("watch", -2, Control::Watch) },
    control("multi", 1, Control::Multi),
    control("exec", 1, Control::Exec),
    control("discard", 1, Control::Discard),
    control("subscribe", -2, Control::Subscribe),
    control("psubscribe", -2, Control::Psubscribe),
    control("unsubscribe", -1, Control::Unsubscribe),
    control("punsubscribe", -1, Control::Punsubscribe),
    control("hello", -1, Control::Hello),
    control("auth", -2, Control::Auth),
    control("client", -2, Control::Client),
    control("command", -1, Control::Command),
    control("config", -2, Control::Config),
    control("info", -1, Control::Info),
    control("reset", 1, Control::Reset),
    control("quit", -1, Control::Quit),
];

const EXPIRY_COMMANDS: [&str; 7] =
    ["expire", "pexpire", "expireat", "pexpireat", "setex", "psetex", "getex"];
const EXPIRY_OPTIONS: [&str; 4] = ["ex", "px", "exat", "pxat"];

impl Command {
    pub(crate) fn named(name: &[u8]) -> Option<&'static Self> {
        COMMANDS.iter().find(|command| is(name, command.name))
    }

    /// The command of a request that has the right number of arguments for it.
    pub(crate) fn of(request: &Request) -> Result<&'static Self, Refusal> {
        let command = Self::named(&request[0]).ok_or_else(|| unknown(request))?;
        let fits = match command.arity {
            ..0 => request.len() >= command.arity.unsigned_abs(),
            exact => request.len() == exact.unsigned_abs(),
        };
        if fits { Ok(command) } else { Err(Refusal::arity(command.name)) }
    }

    /// Refuses what Redis would do and bdisk cannot. In a MULTI block that discards it all, where an error at
    /// EXEC would commit the rest.
    pub(crate) fn check(&self, request: &Request) -> Result<(), Refusal> {
        for (index, argument) in request.starting_at(1).enumerate() {
            match (self.keys, index) {
                (Keys::None, _) => break,
                (Keys::First, 0) | (Keys::All, _) => limits::check_key(argument)?,
                (Keys::Pairs, _) if index.is_multiple_of(2) => limits::check_key(argument)?,
                _ => limits::check_value(argument)?,
            }
        }
        let is_expiry = |option| EXPIRY_OPTIONS.iter().any(|name| is(option, name));
        if self.action == Action::Write(Op::Set) && request.starting_at(3).any(is_expiry) {
            return Err(Refusal::NO_EXPIRY);
        }
        Ok(())
    }
}

fn unknown(request: &Request) -> Refusal {
    if EXPIRY_COMMANDS.iter().any(|name| is(&request[0], name)) {
        return Refusal::NO_EXPIRY;
    }
    let mut arguments = String::new();
    for argument in request.starting_at(1) {
        let Some(room @ 1..) = 128_usize.checked_sub(arguments.len()) else { break };
        arguments += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
    }
    let name = excerpt(&request[0]);
    format!("ERR unknown command '{name}', with args beginning with: {arguments}").into()
}
