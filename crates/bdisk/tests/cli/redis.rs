//! `bdisk agent --redis`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fs, thread};

use crate::harness::{Cell, PATIENCE, Process, until};

const AGENT: [&str; 7] = ["agent", "--redis", "127.0.0.1:0", "--max-age", "2m", "--timeout", "2m"];

/// Waits until the agent serves Redis clients, and returns where.
fn address(agent: &mut Process) -> String {
    agent.logs("serving Redis clients on").split_whitespace().last().unwrap().to_owned()
}

/// A connection, as a function from an inline command to the first line of its reply.
fn connect(address: &str) -> impl FnMut(&str) -> String + use<> {
    let mut stream = BufReader::new(TcpStream::connect(address).unwrap());
    stream.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
    move |command| {
        stream.get_mut().write_all(format!("{command}\r\n").as_bytes()).unwrap();
        (&mut stream).lines().next().unwrap().unwrap()
    }
}

#[test]
fn increments_on_four_agents_are_exact_through_a_crash_of_the_server() {
    let mut cell = Cell::start();
    let mut agents = [(); 4].map(|()| cell.spawn(&AGENT));
    let addresses = agents.each_mut().map(address);
    let done = AtomicU32::new(0);
    let mut numbers: Vec<u32> = thread::scope(|scope| {
        let clients = Vec::from_iter(addresses.iter().cycle().take(8).map(|address| {
            let (mut ask, done) = (connect(address), &done);
            let increment = move |_| {
                let reply = ask("INCR n");
                done.fetch_add(1, Ordering::Relaxed);
                reply.strip_prefix(':').expect(&reply).parse::<u32>().unwrap()
            };
            scope.spawn(move || Vec::from_iter((0..1000).map(increment)))
        }));
        for crash_at in [1000, 3000] {
            until(|| done.load(Ordering::Relaxed) >= crash_at);
            cell.stop("KILL");
            assert!(done.load(Ordering::Relaxed) < 8000, "the crash came too late to matter");
            cell.serve(&[]);
        }
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(1..=8000));
    assert_eq!(cell.read(&["get", "n", "--json"]).rows()[0]["value"], "8000");
}

#[test]
fn a_write_to_a_server_that_hangs_is_unknown_and_never_applied_later() {
    let mut cell = Cell::start();
    let mut agent = cell.spawn(&[&AGENT[..5], &["--timeout", "5s"]].concat());
    let mut ask = connect(&address(&mut agent));
    until(|| ask("SET n 0") == "+OK" && ask("EXISTS n") == ":1");
    cell.server().signal("STOP");
    let threads = format!("/proc/{}/task", cell.server().child.id());
    let is_stopped = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("stat")).unwrap().contains(") T ")
    };
    until(|| fs::read_dir(&threads).unwrap().flatten().all(is_stopped));
    let reply = ask("INCR n");
    cell.server().signal("CONT");
    assert!(reply.starts_with("-UNKNOWN the commit may or may not have been applied"), "{reply}");
    assert_eq!(ask("INCRBY n 10"), ":10");
}

#[test]
fn a_write_outside_the_ticket_is_refused_alone() {
    let cell = Cell::start();
    let ticket = cell.run(&["ticket", "issue", "till", "--write", "till/"]);
    fs::write(cell.path("till.ticket"), ticket.text()).unwrap();
    let mut agent = cell.spawn(&[&AGENT[..], &["--ticket", "till.ticket"]].concat());
    let mut ask = connect(&address(&mut agent));
    assert_eq!(ask("INCR till/n\r\nINCR till/n\r\nSET other 1\r\nINCR till/n"), ":1");
    let replies = [(); 3].map(|()| ask("").split(' ').next().unwrap().to_owned());
    assert_eq!(replies, [":2", "-NOPERM", ":3"]);
}

#[test]
fn the_password_comes_from_a_file_or_the_environment() {
    let cell = Cell::start();
    fs::write(cell.path("password"), "\u{feff}sesame\r\n").unwrap();
    let from_file = cell.spawn(&[&AGENT[..], &["--redis-password-file", "password"]].concat());
    let from_variable = Process::spawn(cell.command(&AGENT).env("BDISK_REDIS_PASSWORD", "sesame"));
    for mut agent in [from_file, from_variable] {
        let mut ask = connect(&address(&mut agent));
        assert!(ask("PING").starts_with("-NOAUTH"));
        assert_eq!(ask("AUTH sesame"), "+OK");
    }

    fs::write(cell.path("empty"), "\n").unwrap();
    for (file, phrase) in [("empty", "one line"), ("missing", "missing")] {
        cell.run(&[&AGENT[..], &["--redis-password-file", file]].concat()).refused(&[phrase]);
    }
    cell.run(&["agent", "--redis", "0.0.0.0:0"]).refused(&["0.0.0.0:0", "--redis-password-file"]);
}
