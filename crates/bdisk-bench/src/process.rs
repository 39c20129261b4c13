//! A child process, and what it uses.

use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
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
    /// Starts a program whose output is JSON Lines. A server must not fill the store that the user has exported.
    pub(crate) fn piped(command: &mut Command) -> Result<Self> {
        Self::spawn(
            command.stdout(Stdio::piped()).env("BDISK_LOG", "error").env_remove("BDISK_STORE"),
        )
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

    /// Stops the process while `work` runs, so that our carousel takes no CPU from a peer.
    pub(crate) async fn paused<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.signal("STOP").await?;
        let result = work.await;
        self.signal("CONT").await?;
        result
    }

    async fn signal(&self, name: &str) -> Result<()> {
        let script = format!("kill -{name} {}", self.id()?);
        let status = Command::new("sh").args(["-c", &script]).status().await?;
        ensure!(status.success(), "cannot signal {}", self.name);
        Ok(())
    }

    /// Keeps its main thread to one core, and returns which.
    pub(crate) async fn pin(&self) -> Result<String> {
        let status = self.proc("status")?;
        let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        let core =
            allowed.and_then(|list| list.trim().split([',', '-']).next()).context("no cores")?;
        let mut taskset = Command::new("taskset");
        let output = taskset.args(["-pc", core, &self.id()?.to_string()]).output().await;
        ensure!(output.is_ok_and(|output| output.status.success()), "cannot run taskset");
        Ok(core.into())
    }

    fn id(&self) -> Result<u32> {
        self.child.id().context("the process has ended")
    }

    fn proc(&self, file: &str) -> Result<String> {
        let path = format!("/proc/{}/{file}", self.id()?);
        std::fs::read_to_string(&path)
            .with_context(|| format!("cannot read {path}; benchmarks need Linux"))
    }

    pub(crate) fn resident_mib(&self) -> Result<f64> {
        let status = self.proc("status")?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
        Ok(kib.context("no VmRSS")?.parse::<f64>()? / 1024.0)
    }

    /// The time that its present threads have run.
    pub(crate) fn cpu(&self) -> Result<Duration> {
        let mut nanos = 0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.id()?))? {
            // A thread may end meanwhile.
            let stat =
                std::fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            nanos += stat.split_whitespace().next().map_or(Ok(0), str::parse::<u64>)?;
        }
        ensure!(nanos > 0, "this kernel keeps no /proc/PID/schedstat");
        Ok(Duration::from_nanos(nanos))
    }

    /// The percentage of one core that it uses over the coming `duration`.
    pub(crate) async fn load_percent(&self, duration: Duration) -> Result<f64> {
        let before = self.cpu()?;
        tokio::time::sleep(duration).await;
        Ok(100.0 * self.cpu()?.saturating_sub(before).div_duration_f64(duration))
    }
}
