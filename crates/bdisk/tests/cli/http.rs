//! `--http` on `serve` and `agent`. `tools/dashboard-test` covers the page in a browser.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::harness::{Cell, PATIENCE, until};

const ANY_PORT: [&str; 2] = ["--http", "127.0.0.1:0"];

pub(crate) struct Site(String);

pub(crate) struct Response {
    status: u16,
    head: String,
    pub(crate) body: String,
}

impl Site {
    /// Where a command's JSON row says that it is.
    pub(crate) fn of(row: &Value) -> Self {
        Self(row["http"].as_str().unwrap().to_owned())
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.0).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    fn ask(&self, method_and_path: &str, host: &str) -> Response {
        let (mut stream, mut bytes) = (self.connect(), Vec::new());
        // A request that is refused unread ends in a reset, after the answer.
        _ = stream
            .write_all(format!("{method_and_path} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes());
        _ = stream.read_to_end(&mut bytes);
        let text = String::from_utf8(bytes).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Response { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    pub(crate) fn get(&self, path: &str) -> Response {
        self.ask(&format!("GET {path}"), &self.0)
    }

    fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status").body).unwrap()
    }

    fn metric(&self, name: &str) -> Option<f64> {
        let body = self.get("/metrics").body;
        body.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }
}

#[test]
fn a_server_tells_its_counts_and_no_key_or_value() {
    let cell = Cell::start_with(&ANY_PORT);
    let site = Site::of(&cell.ready);
    cell.put(&["private-key", "private-value"]);
    until(|| site.metric(r#"bdisk_server_disk_keys{disk="all"}"#) == Some(1.0));
    assert_eq!(site.metric("bdisk_server_accepted_total"), Some(1.0));
    assert_eq!(site.metric("bdisk_server_rate_bytes_per_second"), Some(500_000.0));
    let status = site.status();
    assert_eq!((&status["role"], &status["accepted"]), (&"server".into(), &1.into()));
    for path in ["/", "/page.js", "/page.css", "/icon.svg", "/status", "/metrics", "/healthz"] {
        let response = site.get(path);
        assert_eq!(response.status, 200, "{path}");
        assert!(response.head.contains("content-security-policy: default-src 'none'"), "{path}");
        assert!(!response.body.contains("private"), "{path}");
    }
}

#[test]
fn an_agent_is_healthy_only_while_its_copy_is_fresh() {
    let mut cell = Cell::start();
    cell.put(&["k", "v"]);
    cell.stop("TERM");
    let mut agent = cell.spawn(&[&["agent", "--json", "--max-age", "2s"][..], &ANY_PORT].concat());
    let site = Site::of(&agent.row());
    let health = site.get("/healthz");
    assert_eq!((health.status, &*health.body), (503, "nothing has been heard from the server\n"));
    assert_eq!(site.metric("bdisk_agent_age_seconds"), None);

    cell.serve(&[]);
    until(|| site.get("/healthz").status == 200 && site.metric("bdisk_agent_keys") == Some(1.0));
    until(|| site.status()["disks"][0]["name"] == "all");
    cell.stop("KILL");
    until(|| {
        let health = site.get("/healthz");
        health.status == 503
            && health.body.starts_with("stale")
            && site.metric("bdisk_agent_stale") == Some(1.0)
    });
}

#[test]
fn it_is_read_only_and_answers_to_no_foreign_name() {
    let cell = Cell::start_with(&ANY_PORT);
    let site = Site::of(&cell.ready);
    for (request, host, status) in [
        ("GET /status", "localhost:7402", 200),
        ("HEAD /status", "[::1]:7402", 200),
        ("GET /status", "rebound.example", 403),
        ("GET /", "localhost.rebound.example:7402", 403),
        ("GET /metrics", "127.0.0.1.rebound.example", 403),
        ("POST /status", "localhost", 405),
        ("DELETE /", "localhost", 405),
        ("GET /../bdisk-data/admin.ticket", "localhost", 404),
        ("GET /", &"x".repeat(100_000), 431),
    ] {
        assert_eq!(site.ask(request, host).status, status, "{request}");
    }
}

#[test]
fn idle_connections_give_way_to_a_health_check() {
    let cell = Cell::start_with(&ANY_PORT);
    let site = Site::of(&cell.ready);
    let mut idle: Vec<_> = (0..100).map(|_| site.connect()).collect();
    assert_eq!(site.get("/healthz").status, 200);
    assert_eq!(idle[0].read(&mut [0]).unwrap_or(0), 0);
}

#[test]
fn a_port_that_was_asked_for_must_be_free() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let mut cell = Cell::new();
    cell.run(&cell.serve_args(&["--http", &address])).failed(&[&address, "--http"]);
    cell.run(&cell.serve_args(&["--http", "7402"])).refused(&["ADDR:PORT", "off"]);
    assert!(!cell.path("bdisk-data").exists());
    cell.serve(&["--http", "off"]);
    assert_eq!(cell.ready["http"], Value::Null);
}
