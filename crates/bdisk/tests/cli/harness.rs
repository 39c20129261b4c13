//! Real `bdisk` processes, each test's in a directory, on a group and at an address of its own.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

/// Long enough for the slowest machine. Only a failing test waits it out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// `bdisk` with these arguments, to be run in `dir` and unmoved by the user's settings.
pub(crate) fn command(dir: &Path, args: &[impl AsRef<OsStr>]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bdisk"));
    command.args(args).current_dir(dir).env_remove("BDISK_LOG").env_remove("BDISK_TICKET");
    command.env_remove("BDISK_REDIS_PASSWORD").env_remove("BDISK_STORE");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Runs `bdisk` with no server, in a new directory that holds `files`. The first is also standard input.
pub(crate) fn bdisk(files: &[(&str, &[u8])], args: &[&str]) -> Run {
    let dir = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::write(dir.path().join(name), content).unwrap();
    }
    let mut command = command(dir.path(), args);
    if let Some((name, _)) = files.first() {
        command.stdin(File::open(dir.path().join(name)).unwrap());
    }
    Process::spawn(&mut command).wait()
}

/// A server, and the directory that its commands run in. They find `bdisk-data/admin.ticket` there by default.
pub(crate) struct Cell {
    server: Option<Process>,
    /// What `serve --json` printed once it was ready.
    pub(crate) ready: Value,
    group: String,
    listen: String,
    dir: TempDir,
}

impl Cell {
    /// A cell whose server has not started.
    pub(crate) fn new() -> Self {
        let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        let (high, low) = (fastrand::u8(100..200), 2 * fastrand::u8(1..127));
        // At an address of its own, nobody takes the server's port while it restarts.
        let host = if cfg!(target_os = "linux") { [127, 74, high, low] } else { [127, 0, 0, 1] };
        Self {
            server: None,
            ready: Value::Null,
            group: format!("239.255.{high}.{low}:{port}"),
            listen: format!("{}:0", Ipv4Addr::from(host)),
            dir: tempfile::tempdir().unwrap(),
        }
    }

    pub(crate) fn start() -> Self {
        Self::start_with(&[])
    }

    pub(crate) fn start_with(flags: &[&str]) -> Self {
        let mut cell = Self::new();
        cell.serve(flags);
        cell
    }

    /// The arguments of this cell's server. Unless `flags` set the rate or a schedule, it is a low one.
    pub(crate) fn serve_args<'a>(&'a self, flags: &[&'a str]) -> Vec<&'a str> {
        let mut args = vec!["serve", "--json", "--group", &self.group, "--listen", &self.listen];
        if !flags.iter().any(|flag| ["--rate", "--schedule"].contains(flag)) {
            args.extend(["--rate", "4mbit"]);
        }
        if !flags.contains(&"--http") {
            args.extend(["--http", "off"]);
        }
        [&args, flags].concat()
    }

    /// Starts the server and waits until it is ready. A second time, it is where the tickets say.
    pub(crate) fn serve(&mut self, flags: &[&str]) {
        self.adopt(self.spawn(&self.serve_args(flags)));
    }

    /// Makes this the cell's server, once it is ready.
    pub(crate) fn adopt(&mut self, mut server: Process) {
        self.ready = server.row();
        self.listen = self.ready["uplink"].as_str().unwrap().to_owned();
        self.server = Some(server);
    }

    pub(crate) fn server(&mut self) -> &mut Process {
        self.server.as_mut().unwrap()
    }

    /// Ends the server with a signal such as `TERM` or `KILL`.
    pub(crate) fn stop(&mut self, signal: &str) -> Run {
        self.server.take().unwrap().stop(signal)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        command(self.dir.path(), args)
    }

    pub(crate) fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(&mut self.command(args))
    }

    pub(crate) fn run(&self, args: &[&str]) -> Run {
        self.spawn(args).wait()
    }

    /// Runs a command that reads, such that a slow machine does not make it stale.
    pub(crate) fn read(&self, args: &[&str]) -> Run {
        self.run(&[args, &["--max-age", "2m"]].concat())
    }

    /// Runs a command with `input` on its standard input.
    pub(crate) fn feed(&self, args: &[&str], input: impl AsRef<[u8]>) -> Run {
        let mut process = self.spawn(args);
        // It may end before it has read everything.
        _ = process.child.stdin.as_mut().unwrap().write_all(input.as_ref());
        process.wait()
    }

    /// What the server says of itself.
    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.run(&["status", "--json"]).rows().remove(0)
    }

    /// Commits keys and values as one transaction.
    #[track_caller]
    pub(crate) fn put(&self, words: &[&str]) {
        assert_eq!(self.run(&[&["put"], words].concat()).text(), "");
    }
}

/// A running command. Dropping it kills it.
pub(crate) struct Process {
    pub(crate) child: Child,
    stdout: Receiver<String>,
    stderr: Receiver<String>,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        Self { stdout: lines(child.stdout.take()), stderr: lines(child.stderr.take()), child }
    }

    /// Waits for the next line of standard output.
    #[track_caller]
    pub(crate) fn line(&mut self) -> String {
        match self.stdout.recv_timeout(PATIENCE) {
            Ok(line) => line.trim_end_matches('\n').to_owned(),
            Err(cause) => {
                _ = self.child.kill();
                panic!("no line came ({cause}): {}", self.stderr.iter().collect::<String>())
            }
        }
    }

    #[track_caller]
    pub(crate) fn row(&mut self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    /// Writes a line to standard input, and waits for the row that answers it.
    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> Value {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.row()
    }

    /// Waits for the next line of standard error that has `phrase`.
    #[track_caller]
    pub(crate) fn logs(&mut self, phrase: &str) -> String {
        let mut passed = String::new();
        while let Ok(line) = self.stderr.recv_timeout(PATIENCE) {
            if line.contains(phrase) {
                return line;
            }
            passed += &line;
        }
        panic!("`{phrase}` was never logged: {passed}")
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub(crate) fn stop(self, signal: &str) -> Run {
        self.signal(signal);
        self.wait()
    }

    /// Closes standard input and waits for the end. The output is what has not been read yet.
    pub(crate) fn wait(mut self) -> Run {
        drop(self.child.stdin.take());
        until(|| self.child.try_wait().unwrap().is_some());
        Run {
            status: self.child.wait().unwrap().code(),
            stdout: self.stdout.iter().collect(),
            stderr: self.stderr.iter().collect(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Drains a pipe on a thread, so that the child never blocks on it.
fn lines(pipe: Option<impl Read + Send + 'static>) -> Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    if let Some(mut pipe) = pipe.map(BufReader::new) {
        std::thread::spawn(move || {
            let mut line = Vec::new();
            while pipe.read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
                _ = sender.send(String::from_utf8_lossy(&line).into_owned());
                line.clear();
            }
        });
    }
    receiver
}

/// Waits until `condition` holds.
#[track_caller]
pub(crate) fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A command that has ended.
pub(crate) struct Run {
    /// `None` if a signal killed it.
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Run {
    /// The output of a command that succeeded.
    #[track_caller]
    pub(crate) fn text(&self) -> &str {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        &self.stdout
    }

    #[track_caller]
    pub(crate) fn rows(&self) -> Vec<Value> {
        self.text().lines().map(|row| serde_json::from_str(row).unwrap()).collect()
    }

    /// Asserts that the input was refused, with all of `phrases` in the error.
    #[track_caller]
    pub(crate) fn refused(&self, phrases: &[&str]) {
        assert_eq!(self.stdout, "");
        self.ended(2, phrases);
    }

    /// Asserts that the command failed, with all of `phrases` in the error.
    #[track_caller]
    pub(crate) fn failed(&self, phrases: &[&str]) {
        self.ended(1, phrases);
    }

    #[track_caller]
    fn ended(&self, status: i32, phrases: &[&str]) {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        // Arguments are refused in several lines, and all else in the last.
        let error = match self.stderr.starts_with("error: ") {
            true => &self.stderr,
            false => self.stderr.lines().last().unwrap(),
        };
        assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{phrases:?} in {error}");
    }
}
