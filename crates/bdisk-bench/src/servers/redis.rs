//! `redis-server`, and as much of a client as the benchmarks need.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::process::Process;
use crate::rig::{Rig, free_port};

const PAIRS_PER_COMMAND: usize = 1000;

pub(crate) struct Redis {
    pub(crate) process: Process,
    pub(crate) port: u16,
    pub(crate) client: Client,
}

impl Redis {
    /// Syncs every write before it answers, as bdisk does, and never stops to rewrite its log.
    pub(crate) const DURABLE: &str =
        "--appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0";

    /// Without `settings` it keeps nothing on disk.
    pub(crate) async fn start(rig: &Rig, settings: &str) -> Result<Self> {
        let (dir, port) = (rig.new_dir()?.display().to_string(), free_port()?);
        let port_text = port.to_string();
        let mut args =
            vec!["--bind", "127.0.0.1", "--port", &port_text, "--dir", &dir, "--save", ""];
        args.extend(settings.split_whitespace());
        let process = Process::peer("redis-server", &args, port).await?;
        Ok(Self { process, port, client: Client::connect(port).await? })
    }

    pub(crate) async fn load(
        &mut self,
        pairs: impl Iterator<Item = (String, String)>,
    ) -> Result<()> {
        let mut words = pairs.flat_map(|(key, value)| [key, value]).peekable();
        while words.peek().is_some() {
            let pairs = words.by_ref().take(2 * PAIRS_PER_COMMAND);
            self.client.call(&["MSET".into()].into_iter().chain(pairs).collect::<Vec<_>>()).await?;
        }
        Ok(())
    }

    /// A field of `INFO`.
    pub(crate) async fn info(&mut self, section: &str, field: &str) -> Result<String> {
        let info = self.client.call(&["INFO", section]).await?;
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("Redis does not say its {field}"))?.into())
    }
}

pub(crate) struct Client(pub(super) BufReader<TcpStream>);

impl Client {
    pub(crate) async fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(crate) async fn call(&mut self, words: &[impl AsRef<str>]) -> Result<String> {
        self.0.write_all(command(words).as_bytes()).await?;
        self.reply().await
    }

    /// The next bytes, whatever they are.
    pub(crate) async fn read_bytes(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    /// A reply that is not an array, as text.
    pub(super) async fn reply(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).await?;
        match line.trim_end().split_at_checked(1) {
            Some(("+" | ":", text)) => Ok(text.into()),
            Some(("$", len)) => {
                let mut bytes = vec![0; len.parse::<usize>().context("a key is absent")? + 2];
                self.0.read_exact(&mut bytes).await?;
                Ok(String::from_utf8(bytes)?.trim_end().into())
            }
            _ => bail!("the answer is {line:?}"),
        }
    }
}

pub(super) fn command(words: &[impl AsRef<str>]) -> String {
    let bulk = words.iter().map(AsRef::as_ref).map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", words.len(), bulk.collect::<String>())
}

/// Redis's own client. It fails on an error reply.
pub(crate) struct RedisBenchmark<'a> {
    pub(crate) port: u16,
    pub(crate) keys: usize,
    pub(crate) args: &'a str,
    /// The core to run on, in place of the scheduler's choice.
    pub(crate) core: Option<&'a str>,
}

impl<'a> RedisBenchmark<'a> {
    pub(crate) fn new(port: u16, keys: usize, args: &'a str) -> Self {
        Self { port, keys, args, core: None }
    }

    /// Requests a second, over about `duration`.
    pub(crate) async fn rate(self, duration: Duration) -> Result<f64> {
        // It takes a number of requests, not a time. The runs that find the number also warm the server up.
        let mut requests = 1600;
        loop {
            let rate = self.run(requests).await?;
            let wanted = (rate * duration.as_secs_f64()) as usize;
            if wanted < 2 * requests {
                return Ok(rate);
            }
            requests = wanted.min(20 * requests);
        }
    }

    async fn run(&self, requests: usize) -> Result<f64> {
        let Self { port, keys, args, core } = self;
        let common = format!("--csv -h 127.0.0.1 -p {port} -n {requests} -r {keys} {args}");
        let mut command = Command::new(core.map_or("redis-benchmark", |_| "taskset"));
        command.args(core.iter().flat_map(|core| ["-c", core, "redis-benchmark"]));
        let output = command.args(common.split_whitespace()).kill_on_drop(true).output().await;
        let output =
            output.context("cannot run redis-benchmark; install the package redis-tools")?;
        ensure!(
            output.status.success(),
            "redis-benchmark failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let csv = String::from_utf8(output.stdout)?;
        let rate = csv.lines().last().and_then(|row| row.split("\",\"").nth(1)?.parse().ok());
        rate.with_context(|| format!("redis-benchmark printed {csv:?}"))
    }
}
