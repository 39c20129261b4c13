//! What each line does to the open transaction.

use bdisk_agent::{Agent, Entry, ErrorKind, Transaction};
use bdisk_agent_driver::AgentExt;
use bdisk_text::escape;

use super::input::Line;

pub(super) const COMMANDS: &str = "begin, begin read, get K, scan P, put K V, del K, commit, abort";

pub(super) enum Answer {
    /// The line had no command.
    Nothing,
    Done,
    Value(Option<Entry>),
    Rows(Vec<Entry>),
}

pub(super) struct Failure {
    pub(super) kind: ErrorKind,
    pub(super) message: String,
}

impl Failure {
    fn invalid(message: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Invalid, message: message.into() }
    }

    /// The word for it in a JSON row. Every word but `unknown` promises that nothing was committed.
    pub(super) fn name(&self) -> &'static str {
        match self.kind {
            ErrorKind::Conflict | ErrorKind::Changed => "conflict",
            ErrorKind::Stale => "stale",
            ErrorKind::Timeout | ErrorKind::Network => "timeout",
            ErrorKind::Denied => "denied",
            ErrorKind::Invalid => "invalid",
            _ => "unknown",
        }
    }
}

impl From<bdisk_agent::Error> for Failure {
    fn from(error: bdisk_agent::Error) -> Self {
        Self { kind: error.kind(), message: error.to_string() }
    }
}

enum Command<'a> {
    Begin,
    BeginRead,
    Get(&'a [u8]),
    Scan(&'a [u8]),
    Put(&'a [u8], &'a [u8]),
    Del(&'a [u8]),
    Commit,
    Abort,
}

impl<'a> Command<'a> {
    fn parse(name: &[u8], arguments: &'a [Vec<u8>]) -> Result<Self, Failure> {
        let usage = match (name.to_ascii_lowercase().as_slice(), arguments) {
            (b"begin", []) => return Ok(Self::Begin),
            (b"begin", [mode]) if mode.eq_ignore_ascii_case(b"read") => return Ok(Self::BeginRead),
            (b"get", [key]) => return Ok(Self::Get(key)),
            (b"scan", []) => return Ok(Self::Scan(b"")),
            (b"scan", [prefix]) => return Ok(Self::Scan(prefix)),
            (b"put", [key, value]) => return Ok(Self::Put(key, value)),
            (b"del", [key]) => return Ok(Self::Del(key)),
            (b"commit", []) => return Ok(Self::Commit),
            (b"abort", []) => return Ok(Self::Abort),
            (b"begin" | b"get" | b"scan" | b"put" | b"del" | b"commit" | b"abort", _) => {
                "has the wrong arguments; quote a word that has spaces"
            }
            _ => "is not a command",
        };
        let name = escape(&name[..name.len().min(40)]);
        Err(Failure::invalid(format!("`{name}` {usage}; a line is one of: {COMMANDS}")))
    }
}

pub(super) struct Session {
    agent: Agent,
    open: Option<Transaction>,
}

impl Session {
    pub(super) fn new(agent: Agent) -> Self {
        Self { agent, open: None }
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub(super) fn prompt(&self) -> &'static str {
        if self.is_open() { "bdisk*> " } else { "bdisk> " }
    }

    /// Runs a line. Any failure ends the open transaction.
    pub(super) async fn run(&mut self, line: Line) -> Result<Answer, Failure> {
        let open = self.open.take();
        let words = line.map_err(Failure::invalid)?;
        let Some((name, arguments)) = words.split_first() else {
            self.open = open;
            return Ok(Answer::Nothing);
        };
        let command = Command::parse(name, arguments)?;
        match open {
            Some(txn) => self.run_within(txn, command).await,
            None => self.run_alone(command).await,
        }
    }

    async fn run_within(
        &mut self,
        mut txn: Transaction,
        command: Command<'_>,
    ) -> Result<Answer, Failure> {
        let mut answer = Answer::Done;
        match command {
            Command::Begin | Command::BeginRead => {
                return Err(Failure::invalid(
                    "transactions do not nest; `commit` or `abort` first",
                ));
            }
            Command::Get(key) => answer = Answer::Value(txn.get(key).await?),
            Command::Scan(prefix) => answer = Answer::Rows(txn.scan(prefix).await?),
            Command::Put(key, value) => txn.put(key, value),
            Command::Del(key) => txn.delete(key),
            Command::Commit => return Ok(txn.commit().await.map(|_| answer)?),
            Command::Abort => return Ok(answer),
        }
        txn.check()?;
        self.open = Some(txn);
        Ok(answer)
    }

    async fn run_alone(&mut self, command: Command<'_>) -> Result<Answer, Failure> {
        match command {
            // Neither asks the server, so a transaction that is read-only or doomed sends nothing.
            Command::Begin => self.open = Some(self.agent.begin()),
            Command::BeginRead => {
                self.agent.catch_up();
                self.open = Some(self.agent.begin_read());
            }
            Command::Get(key) => return Ok(Answer::Value(self.current().await?.get(key).await?)),
            Command::Scan(prefix) => {
                return Ok(Answer::Rows(self.current().await?.scan(prefix).await?));
            }
            Command::Put(key, value) => self.agent.put(key, value).await?,
            Command::Del(key) => self.agent.delete(key).await?,
            Command::Commit => {
                return Err(Failure::invalid("no transaction is open; `begin` starts one"));
            }
            // What a program sends after an error, to be sure.
            Command::Abort => {}
        }
        Ok(Answer::Done)
    }

    /// The agent, once its reads see every commit that it can know of.
    async fn current(&self) -> bdisk_agent::Result<&Agent> {
        if self.agent.has_uplink() {
            self.agent.sync().await?;
        } else {
            self.agent.catch_up();
        }
        Ok(&self.agent)
    }
}
