//! Single commands and pipelines.

use crate::harness::{Cell, Client};

const STRINGS: &str = "
    GET a => $-1
    SET a 1 XX => $-1
    SET a 1 NX => +OK
    set a 2 nx get => 1
    SET a 2 NX XX => -ERR syntax error
    SETNX a 3 => :0
    MSET b x c 7 => +OK
    MSET b x c => -ERR wrong number of arguments for 'mset' command
    MSETNX d 1 b 1 => :0
    MGET a d b => *[1 $-1 x]
    EXISTS a a d => :2
    APPEND b yz => :3
    STRLEN b => :3
    TYPE b => +string
    TTL b => :-1
    PTTL d => :-2
    INCR b => -ERR value is not an integer or out of range
    DECRBY c 9 => :-2
    INCRBY a 9223372036854775807 => -ERR increment or decrement would overflow
    INCRBYFLOAT a 0.5 => 1.5
    GETSET a 4 => 1.5
    GETDEL a => 4
    DBSIZE => :2
    KEYS [ab] => *[b]
    UNLINK a b b c => :2
    DBSIZE => :0";

#[test]
fn strings_work_on_a_mirror_and_through_the_cache() {
    let cell = Cell::start();
    for gateway in [cell.mirror(), cell.gateway(cell.agent(), |_| {})] {
        Client::of(&gateway).script(STRINGS);
    }
}

#[test]
fn what_is_not_supported_is_refused_and_changes_nothing() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    let (long_key, long_value) = ("k".repeat(1025), "v".repeat((1 << 20) + 1));
    Client::of(&gateway).script(&format!(
        "SET a 1 EX 10 => -ERR expiry is not supported...
        SETEX a 10 1 => -ERR expiry is not supported...
        LPUSH a 1 => -ERR unknown command 'LPUSH', with args beginning with: 'a' '1' ...
        SELECT 1 => -ERR DB index is out of range
        CONFIG SET maxmemory 1 => -ERR CONFIG SET is not supported...
        CLIENT TRACKING on => -ERR unknown subcommand...
        GET {long_key} => -ERR a key of 1025 bytes...
        MSET b 1 a {long_value} => -ERR a value of 1048577 bytes...
        DBSIZE => :0"
    ));
}

#[test]
fn clients_get_what_they_ask_on_connecting() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    Client::of(&gateway).script(
        "HELLO 4 => -NOPROTO...
        HELLO 3 SETNAME me => %[server redis version 7.0.0 proto :3 id :1 mode standalone role master...
        GET a => _
        CLIENT GETNAME => me
        CLIENT SETINFO LIB-NAME x => +OK
        CONFIG GET datab* => %[databases 1]
        COMMAND INFO get nothing => *[*[get :2 *[+readonly] :1 :1 :1 *[] *[] *[] *[]] _]
        INFO server => txt:# Server...
        SELECT 0 => +OK
        RESET => +RESET
        GET a => $-1
        QUIT => +OK",
    );
}

#[test]
fn a_pipeline_keeps_its_order_and_shares_commits() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    let mut client = Client::of(&gateway);
    client.send_raw("INCR n\r\n".repeat(500) + "GET n\nSET n \"a b\"\r\nGET n\r\n*1\r\n$x\r\n");
    (1..=500).for_each(|n| assert_eq!(client.reply(), format!(":{n}")));
    for reply in ["500", "+OK", "a b", "-ERR Protocol error: invalid bulk length", "closed"] {
        assert_eq!(client.reply(), reply);
    }
    assert!(Client::of(&gateway).info("bdisk_committed") < 250);
}

#[test]
fn a_client_may_send_more_than_the_sockets_hold_before_it_reads() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    let (mut client, text) = (Client::of(&gateway), "x".repeat(1 << 20));
    (0..40).for_each(|_| client.send(&format!("ECHO {text}")));
    (0..40).for_each(|_| assert!(client.reply() == text));
}

#[test]
fn replies_are_bounded() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    let (mut client, value) = (Client::of(&gateway), "x".repeat(1 << 17));
    client.script(&format!(
        "SET a {value} => +OK
        MGET{} => -ERR the reply is past the limit...",
        " a".repeat(1100)
    ));
    // These pass the bound together, so the gateway pauses until the client reads.
    client.send_raw("GET a\r\n".repeat(1200));
    (0..1200).for_each(|_| assert!(client.reply() == value));
}

#[test]
fn reads_of_a_mirror_send_nothing() {
    let cell = Cell::start();
    let (writer, reader) = (cell.mirror(), cell.mirror());
    Client::of(&writer).script("MSET a 1 b 2 => +OK");
    let mut client = Client::of(&reader);
    client.until("GET a", "1");
    client.script(
        "MGET a b => *[1 2]
        SCAN 0 => *[0 *[a b]]
        MULTI => +OK
        GET b => +QUEUED
        DBSIZE => +QUEUED
        EXEC => *[2 :2]",
    );
    assert_eq!(client.info("bdisk_uplink_bytes"), 0);
}
