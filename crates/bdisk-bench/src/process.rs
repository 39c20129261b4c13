//! A child process, and what it uses.

use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdout, Command};

use crate::rig::until;

/// Killed when dropped.
pub(crate) struct Process {
    name: String,
    child: Child,
    output: Option<Lines<BufReader<ChildStdout>>>,
}

impl Process {
    /// Starts a program whose output is JSON Lines.
    pub(crate) fn piped(command: &mut Command) -> Result<Self> {
        Self::spawn(command.stdout(Stdio::piped()).env("BDISK_LOG", "error"))
    }

    /// Starts a peer, and waits until it listens.
    pub(crate) async fn peer(program: &str, args: &[impl AsRef<OsStr>], port: u16) -> Result<Self> {
        let mut command = Command::new(program);
        // Debian keeps nats-server where only root's PATH looks.
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
        let mut process =
            Self::spawn(command.args(args).stdout(Stdio::null()).stderr(Stdio::null()))
                .with_context(|| format!("install the package {program}"))?;
        process.listening(port).await?;
        Ok(process)
    }

    fn spawn(command: &mut Command) -> Result<Self> {
        let name = command.as_std().get_program().display().to_string();
        let child = command.stdin(Stdio::null()).kill_on_drop(true).spawn();
        let mut child = child.with_context(|| format!("cannot start {name}"))?;
        let output = child.stdout.take().map(|output| BufReader::new(output).lines());
        Ok(Self { name, child, output })
    }

    async fn listening(&mut self, port: u16) -> Result<()> {
        until("a peer listens", async || match self.child.try_wait()? {
            Some(status) => bail!("{} ended at once, with {status}", self.name),
            None => Ok(TcpStream::connect(("127.0.0.1", port)).await.is_ok()),
        })
        .await
    }

    /// Waits for a row with this field.
    pub(crate) async fn row_with(&mut self, field: &str, value: impl Into<Value>) -> Result<Value> {
        let (value, output) =
            (value.into(), self.output.as_mut().context("its output is not kept")?);
        while let Some(line) = output.next_line().await? {
            let row: Value = serde_json::from_str(&line)?;
            if row[field] == value {
                return Ok(row);
            }
        }
        bail!("{} ended early", self.name)
    }

    pub(crate) async fn kill(&mut self) -> Result<()> {
        Ok(self.child.kill().await?)
    }

    fn proc(&self, file: &str) -> Result<String> {
        let path = format!("/proc/{}/{file}", self.child.id().context("the process has ended")?);
        std::fs::read_to_string(&path)
            .with_context(|| format!("cannot read {path}; benchmarks need Linux"))
    }

    pub(crate) fn resident_mib(&self) -> Result<f64> {
        let status = self.proc("status")?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
        Ok(kib.context("no VmRSS")?.parse::<f64>()? / 1024.0)
    }

    /// User and system time of all its threads.
    pub(crate) fn cpu(&self) -> Result<Duration> {
        const MILLIS_PER_TICK: u64 = 10;
        let stat = self.proc("stat")?;
        let (_, after_name) = stat.rsplit_once(')').context("no name in stat")?;
        let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<u64>);
        Ok(Duration::from_millis(ticks.sum::<Result<u64, _>>()? * MILLIS_PER_TICK))
    }
}
