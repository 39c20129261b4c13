//! Keyspace notifications.

use crate::harness::{Cell, Client};

#[test]
fn a_subscriber_hears_of_commits_at_another_agent() {
    let cell = Cell::start();
    let writer = cell.mirror();
    let mut writer = Client::of(&writer);
    for gateway in [cell.mirror(), cell.gateway(cell.agent(), |_| {})] {
        let mut subscriber = Client::of(&gateway);
        subscriber.script(
            "PSUBSCRIBE __keyspace@0__:lot/* => *[psubscribe __keyspace@0__:lot/* :1]
            GET a => -ERR Can't execute 'get'...
            PING => *[pong ]",
        );
        writer.script("MSET lot/1 a other b => +OK\nDEL lot/1 => :1");
        for event in ["set", "del"] {
            let expected = format!("*[pmessage __keyspace@0__:lot/* __keyspace@0__:lot/1 {event}]");
            assert_eq!(subscriber.reply(), expected);
        }
        subscriber.script("PUNSUBSCRIBE => *[punsubscribe __keyspace@0__:lot/* :0]\nPING => +PONG");
    }
}

#[test]
fn in_resp3_a_subscriber_can_read_what_it_was_told_of() {
    let cell = Cell::start();
    let gateways = [cell.mirror(), cell.mirror()];
    let [mut subscriber, mut writer] = [0, 1].map(|index| Client::of(&gateways[index]));
    subscriber.script(
        "HELLO 3 => %[...\nSUBSCRIBE __keyevent@0__:set => >[subscribe __keyevent@0__:set :1]",
    );
    writer.script("SET a 1 => +OK");
    assert_eq!(subscriber.reply(), ">[message __keyevent@0__:set a]");
    subscriber.script("MGET a b => *[1 _]");
}

#[test]
fn a_channel_that_would_stay_silent_is_refused() {
    let cell = Cell::start();
    let gateway = cell.mirror();
    Client::of(&gateway).script(
        "SUBSCRIBE __keyspace@0__:a news => -ERR 'news' is not supported...
        SUBSCRIBE __keyevent@0__:expired => -ERR...
        PSUBSCRIBE news.* => -ERR...
        UNSUBSCRIBE => *[unsubscribe $-1 :0]
        PSUBSCRIBE __key*__:* => *[psubscribe __key*__:* :1]",
    );
}
