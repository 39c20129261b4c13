//! Who gets in, and where.

use bdisk_gateway::{Config, Error, Password};

use crate::harness::{Cell, Client, until};

#[test]
fn a_client_without_the_password_can_do_next_to_nothing() {
    let cell = Cell::start();
    let gateway = cell.gateway(cell.agent().mirror(""), |c| c.password = Password::new(b"sesame"));
    Client::of(&gateway).script(
        "GET a => -NOAUTH Authentication required.
        HELLO 3 => -NOAUTH...
        AUTH sesam => -WRONGPASS...
        AUTH root sesame => -WRONGPASS...
        AUTH sesame => +OK
        MSET a 1 b 2 c 3 d 4 e 5 f 6 => +OK
        GET a => 1
        RESET => +RESET
        GET a => -NOAUTH...
        HELLO 3 AUTH default sesame => %[...
        GET a => 1",
    );
    let mut guest = Client::of(&gateway);
    guest.send_raw("*2\r\n$4\r\nAUTH\r\n$100000\r\n");
    assert_eq!(guest.reply(), "-ERR Protocol error: unauthenticated bulk length");
    assert_eq!(guest.reply(), "closed");
}

#[test]
fn an_address_beyond_loopback_needs_a_password() {
    let mut config = Config::default();
    config.address = Some("0.0.0.0:6380".parse().unwrap());
    assert!(matches!(config.check(), Err(Error::NeedsPassword(_))));
    config.password = Password::new(b"sesame");
    config.check().unwrap();
}

#[test]
fn the_body_of_an_http_request_is_not_run() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    for head in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: localhost\r\n"] {
        let mut browser = Client::of(&gateway);
        browser.send_raw(format!("{head}\r\nSET a 1\r\n"));
        until(|| browser.reply() == "closed");
    }
    Client::of(&gateway).script("DEL a => :0");
}

#[test]
fn a_client_too_many_is_turned_away_until_another_leaves() {
    let cell = Cell::start();
    let gateway = cell.gateway(cell.agent(), |config| config.max_clients = 1);
    let mut first = Client::of(&gateway);
    first.script("PING => +PONG");
    assert_eq!(Client::of(&gateway).reply(), "-ERR max number of clients reached");
    drop(first);
    until(|| Client::of(&gateway).ask("PING") == "+PONG");
}

#[cfg(unix)]
#[test]
fn a_unix_socket_replaces_only_an_abandoned_one() {
    use std::io::{Read, Write};
    use std::os::unix::net::{UnixListener, UnixStream};

    let cell = Cell::start();
    let (path, file) = (cell.dir.path().join("socket"), cell.dir.path().join("file"));
    drop(UnixListener::bind(&path).unwrap());
    std::fs::write(&file, "kept").unwrap();
    let gateway = cell.gateway(cell.agent(), |config| config.socket = Some(path.clone()));
    for taken in [&path, &file] {
        let mut config = Config::default();
        config.socket = Some(taken.clone());
        let agent = cell.runtime.block_on(cell.agent().connect()).unwrap();
        let second = cell.runtime.block_on(bdisk_gateway::Gateway::start(agent, config));
        assert!(matches!(second, Err(Error::Listen(..))));
    }
    assert_eq!(std::fs::read(file).unwrap(), b"kept");

    let (mut stream, mut replies) = (UnixStream::connect(&path).unwrap(), String::new());
    stream.write_all(b"INCR n\r\nQUIT\r\n").unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n+OK\r\n");
    drop(gateway);
    until(|| !path.exists());
}
