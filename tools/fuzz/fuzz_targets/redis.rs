//! Two Redis clients into a gateway, whose agent talks to the server's core in memory.
//!
//! Both must be served to their end, and all that they are sent must be well-formed.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use bdisk_agent::{Agent, Ticket};
use bdisk_agent_core::Config;
use bdisk_agent_driver::{detached, feed};
use bdisk_fuzz::{Input, Server};
use bdisk_gateway::Gateway;
use bdisk_wire::uplink::Tagged;
use tokio::runtime::{Builder, Runtime};

const COMMANDS: &str = "GET SET MGET EXISTS STRLEN TYPE TTL KEYS SCAN DBSIZE SETNX GETSET MSET MSETNX DEL GETDEL \
    APPEND INCR INCRBY DECR DECRBY INCRBYFLOAT PING ECHO SELECT UNWATCH WATCH MULTI EXEC DISCARD SUBSCRIBE PSUBSCRIBE \
    UNSUBSCRIBE PUNSUBSCRIBE HELLO AUTH CLIENT COMMAND CONFIG INFO RESET QUIT EXPIRE";
const ARGUMENTS: &str = "a b ab 0 1 2 3 -1 0.5 1e21 -5e-18 9223372036854775807 -9223372036854775808 * a* [^a-c]? \\ \
    NX XX GET SET EX KEEPTTL MATCH COUNT TYPE string AUTH default SETNAME GETNAME SETINFO ID INFO LIST DOCS bdisk \
    notify-keyspace-events KEA __keyspace@0__:a __keyevent@0__:set __key*";
/// One exchange between the agent and the server takes this long on the server's clock.
const ROUND: Duration = Duration::from_millis(25);
/// Far more than the longest input needs.
const MOST_ROUNDS: usize = 100_000;

static WORDS: LazyLock<[Vec<&str>; 2]> =
    LazyLock::new(|| [COMMANDS, ARGUMENTS].map(|words| words.split(' ').collect()));
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
/// A detached agent opens no socket, so nothing goes to this group.
static TICKET: LazyLock<Ticket> = LazyLock::new(|| {
    let key = "01".repeat(32);
    let start = format!("version = 1\ngroup = '239.255.74.2:7400'\npublic_key = '{key}'");
    format!("{start}\nbroadcast_key = {{ generation = 1, secret = '{key}' }}").parse().unwrap()
});

/// What each client sends: arrays, inline commands and any bytes.
fn requests(mut input: Input) -> [Vec<u8>; 2] {
    let mut streams = [Vec::new(), Vec::new()];
    while let Some(step) = input.step(128) {
        let stream = &mut streams[usize::from(step % 2)];
        if step >= 120 {
            stream.extend(input.bytes());
            continue;
        }
        let mut words = vec![input.word(&WORDS[0])];
        words.extend((0..step / 2 % 6).map(|_| input.word(&WORDS[1])));
        if step >= 96 {
            stream.extend(words.join(&b' ').iter().chain(b"\r\n"));
            continue;
        }
        stream.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            stream.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
    }
    streams
}

/// Steps over one reply. `None` if it is malformed.
fn skip_reply(output: &mut &[u8]) -> Option<()> {
    let end = output.iter().position(|byte| b"\r\n".contains(byte))?;
    let (&kind, rest) = output[..end].split_first()?;
    *output = output[end..].strip_prefix(b"\r\n")?;
    let len = || str::from_utf8(rest).ok()?.parse::<usize>().ok();
    match kind {
        b'+' | b'-' | b':' | b'_' => {}
        b'$' | b'*' if rest == b"-1" => {}
        b'$' | b'=' => *output = output.get(len()?..)?.strip_prefix(b"\r\n")?,
        b'*' | b'>' | b'~' => (0..len()?).try_for_each(|_| skip_reply(output))?,
        b'%' => (0..2 * len()?).try_for_each(|_| skip_reply(output))?,
        _ => return None,
    }
    Some(())
}

async fn client(gateway: &Gateway, requests: &[u8]) {
    let mut output = Vec::new();
    gateway.serve(requests, &mut output).await.unwrap();
    let mut rest = &output[..];
    while !rest.is_empty() {
        assert!(skip_reply(&mut rest).is_some(), "{}", output.escape_ascii());
    }
}

async fn carry_messages(agent: &Agent, server: &mut Server) {
    for _ in 0..MOST_ROUNDS {
        tokio::task::yield_now().await;
        feed(agent, |core, now| {
            // The server's clock runs ahead of the real one, which must not make reads wait for a round trip.
            core.handle_wall_clock(now, server.now);
            if !core.is_connected() {
                core.handle_welcome(now, now, &server.core.welcome(server.now));
            }
            while let Some(Tagged { tag, body }) = core.poll_request(now) {
                server.request(tag, body);
            }
            for _ in 0..2 {
                while let Some(reply) = server.poll_reply() {
                    core.handle_reply(now, reply);
                }
                server.finish_storing();
            }
            server.pass(ROUND, |shard| core.handle_shard(now, 0, &shard));
        });
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let mut server = Server::new(&mut input);
    let mut config = Config::default();
    (config.mirrors, config.max_age) = (vec![input.pick(&["", "a"]).into()], None);
    let [first, second] = requests(input);
    RUNTIME.block_on(async {
        let agent = detached(TICKET.clone(), config);
        let gateway = Gateway::start(agent.clone(), Default::default()).await.unwrap();
        tokio::select! {
            biased;
            _ = async { tokio::join!(client(&gateway, &first), client(&gateway, &second)) } => {}
            () = carry_messages(&agent, &mut server) => panic!("a client was never served"),
        }
        // The tasks of the gateway end, and free their memory, only when the runtime turns to them.
        drop(gateway);
        tokio::task::yield_now().await;
    });
});
