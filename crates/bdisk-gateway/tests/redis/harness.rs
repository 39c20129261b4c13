//! A server and its gateways on a runtime of their own, and a blocking client.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use bdisk_agent::{Agent, Builder, Ticket};
use bdisk_gateway::{Config, Gateway};
use bdisk_schedule::Schedule;
use bdisk_server::Server;
use tempfile::TempDir;
use tokio::runtime::Runtime;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) struct Cell {
    server: Option<Server>,
    pub(crate) runtime: Runtime,
    pub(crate) dir: TempDir,
}

impl Cell {
    pub(crate) fn start() -> Self {
        Self::start_with(|_| {})
    }

    /// Under `mvt`, with locks that last for as long as a test holds them.
    pub(crate) fn with_locks() -> Self {
        Self::start_with(|config| {
            config.protocol = "mvt".parse().unwrap();
            config.schedule = Schedule::parse("rate = '8mbit'\nlock_timeout = '10m'").unwrap();
        })
    }

    fn start_with(adjust: impl FnOnce(&mut bdisk_server::Config)) -> Self {
        let (runtime, dir) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        let free = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let group = Ipv4Addr::new(239, 255, fastrand::u8(200..250), 2 * fastrand::u8(1..127));
        let mut config = bdisk_server::Config::new(dir.path().join("data"));
        config.groups = bdisk_net::Groups::new(SocketAddr::from((group, free.port()))).unwrap();
        config.listen = Some(SocketAddr::new(free.ip(), 0));
        config.schedule = Schedule::parse("rate = '8mbit'").unwrap();
        adjust(&mut config);
        Self { server: Some(runtime.block_on(Server::start(config)).unwrap()), runtime, dir }
    }

    pub(crate) fn stop(&mut self) {
        self.runtime.block_on(self.server.take().unwrap().stop()).unwrap();
    }

    pub(crate) fn ticket(&self) -> Ticket {
        Ticket::load(self.dir.path().join("data/admin.ticket")).unwrap()
    }

    /// An agent that mirrors nothing.
    pub(crate) fn agent(&self) -> Builder {
        Agent::builder(self.ticket()).timeout(PATIENCE).max_age(PATIENCE)
    }

    /// A gateway on a mirror of everything.
    pub(crate) fn mirror(&self) -> Gateway {
        self.gateway(self.agent().mirror(""), |_| {})
    }

    pub(crate) fn gateway(&self, agent: Builder, adjust: impl FnOnce(&mut Config)) -> Gateway {
        let mut config = Config::default();
        config.address = Some((Ipv4Addr::LOCALHOST, 0).into());
        adjust(&mut config);
        let agent = self.runtime.block_on(agent.connect()).unwrap();
        self.runtime.block_on(Gateway::start(agent, config)).unwrap()
    }
}

pub(crate) struct Client(BufReader<TcpStream>);

impl Client {
    pub(crate) fn of(gateway: &Gateway) -> Self {
        let stream = TcpStream::connect(gateway.address().unwrap()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub(crate) fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends the words of `command` as an array.
    pub(crate) fn send(&mut self, command: &str) {
        let words: Vec<_> =
            command.split(' ').map(|w| format!("${}\r\n{w}\r\n", w.len())).collect();
        self.send_raw(format!("*{}\r\n{}", words.len(), words.concat()));
    }

    /// The next reply. A bulk string is bare, an aggregate is like `*[a b]`, and all else is as it was sent.
    pub(crate) fn reply(&mut self) -> String {
        let mut line = String::new();
        match self.0.read_line(&mut line) {
            Ok(1..) => {}
            Err(error) if error.kind() != ErrorKind::ConnectionReset => panic!("{error}"),
            _ => return "closed".into(),
        }
        let (kind, rest) = line.trim_end_matches("\r\n").split_at(1);
        match (kind, rest.parse::<usize>()) {
            ("$" | "=", Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).unwrap();
                String::from_utf8_lossy(&bytes[..len]).into()
            }
            ("*" | ">" | "%", Ok(len)) => {
                let len = if kind == "%" { 2 * len } else { len };
                format!("{kind}[{}]", Vec::from_iter((0..len).map(|_| self.reply())).join(" "))
            }
            _ => format!("{kind}{rest}"),
        }
    }

    pub(crate) fn ask(&mut self, command: &str) -> String {
        self.send(command);
        self.reply()
    }

    /// Runs lines of `command => reply`. A reply that ends in `...` is the start of one.
    #[track_caller]
    pub(crate) fn script(&mut self, script: &str) {
        for line in script.trim().lines() {
            let (command, expected) = line.trim().split_once(" => ").unwrap();
            let reply = self.ask(command);
            let is_right = match expected.strip_suffix("...") {
                Some(start) => reply.starts_with(start),
                None => reply == expected,
            };
            assert!(is_right, "{command:.80}: got {reply:.200}, not {expected:.200}");
        }
    }

    /// A number from INFO.
    pub(crate) fn info(&mut self, field: &str) -> u64 {
        let info = self.ask("INFO");
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.parse().ok())
            .unwrap()
    }

    /// Repeats `command` until its reply starts with `start`.
    #[track_caller]
    pub(crate) fn until(&mut self, command: &str, start: &str) {
        until(|| self.ask(command).starts_with(start));
    }
}

#[track_caller]
pub(crate) fn until(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came to that");
        std::thread::sleep(Duration::from_millis(3));
    }
}
