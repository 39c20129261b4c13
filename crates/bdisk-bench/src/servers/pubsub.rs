//! Publish and subscribe on Redis or NATS, with a connection for each subscriber.

use anyhow::{Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};

use super::redis::{Client, Redis, command};
use crate::data;
use crate::process::Process;
use crate::rig::{Rig, free_port};

const CHANNEL: &str = "u";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Redis,
    /// Each update is a `SET` that is synced, then a `PUBLISH`.
    DurableRedis,
    Nats,
}

pub(crate) struct PubSub {
    kind: Kind,
    pub(crate) process: Process,
    port: u16,
    publisher: Client,
}

impl PubSub {
    pub(crate) async fn redis(rig: &Rig, durable: bool) -> Result<Self> {
        let (kind, settings) =
            if durable { (Kind::DurableRedis, Redis::DURABLE) } else { (Kind::Redis, "") };
        let Redis { process, port, client } = Redis::start(rig, settings).await?;
        Ok(Self { kind, process, port, publisher: client })
    }

    pub(crate) async fn nats() -> Result<Self> {
        let port = free_port()?;
        let process =
            Process::peer("nats-server", &["-a", "127.0.0.1", "-p", &port.to_string()], port)
                .await?;
        Ok(Self { kind: Kind::Nats, process, port, publisher: nats_client(port, "").await? })
    }

    pub(crate) async fn subscribe(&self) -> Result<Subscriber> {
        if self.kind == Kind::Nats {
            let client = nats_client(self.port, &format!("SUB {CHANNEL} 1\r\n")).await?;
            return Ok(Subscriber { kind: self.kind, client });
        }
        let mut client = Client::connect(self.port).await?;
        client.0.write_all(command(&["SUBSCRIBE", CHANNEL]).as_bytes()).await?;
        client.0.read_line(&mut String::new()).await?;
        for _ in 0..3 {
            client.reply().await?;
        }
        Ok(Subscriber { kind: self.kind, client })
    }

    /// Sends these updates in one write. What Redis answers is small, and stays in the socket's buffer.
    pub(crate) async fn publish(&mut self, updates: std::ops::Range<usize>) -> Result<()> {
        let request = |number| {
            let (key, value) = (data::key(number), data::value(number));
            let publish = command(&["PUBLISH", CHANNEL, &format!("{key}{value}")]);
            match self.kind {
                Kind::Redis => publish,
                Kind::DurableRedis => command(&["SET", &key, &value]) + &publish,
                Kind::Nats => {
                    format!("PUB {CHANNEL} {}\r\n{key}{value}\r\n", key.len() + value.len())
                }
            }
        };
        Ok(self.publisher.0.write_all(updates.map(request).collect::<String>().as_bytes()).await?)
    }
}

async fn nats_client(port: u16, first: &str) -> Result<Client> {
    let mut client = Client::connect(port).await?;
    client
        .0
        .write_all(format!("CONNECT {{\"verbose\":false}}\r\n{first}PING\r\n").as_bytes())
        .await?;
    let mut lines = String::new();
    while !lines.ends_with("PONG\r\n") {
        ensure!(client.0.read_line(&mut lines).await? > 0, "NATS hung up: {lines}");
    }
    Ok(client)
}

pub(crate) struct Subscriber {
    kind: Kind,
    client: Client,
}

impl Subscriber {
    /// The bytes with which an update reaches a subscriber. Every update has as many.
    fn message(&self, number: usize) -> String {
        let payload = data::key(number) + &data::value(number);
        match self.kind {
            Kind::Redis | Kind::DurableRedis => command(&["message", CHANNEL, &payload]),
            Kind::Nats => format!("MSG {CHANNEL} 1 {}\r\n{payload}\r\n", payload.len()),
        }
    }

    /// Receives these updates, checks that the last is in its place, and returns how many bytes they took.
    pub(crate) async fn receive(&mut self, updates: std::ops::Range<usize>) -> Result<usize> {
        const PING: &[u8] = b"PING\r\n";
        let last = self.message(updates.end - 1);
        let mut message = vec![0; last.len()];
        for _ in updates.clone() {
            self.client.0.read_exact(&mut message).await?;
            while message.starts_with(PING) {
                message.rotate_left(PING.len());
                self.client.0.read_exact(&mut message[last.len() - PING.len()..]).await?;
                self.client.0.write_all(b"PONG\r\n").await?;
            }
        }
        ensure!(
            message == last.as_bytes(),
            "a subscriber got {:?}",
            message.escape_ascii().to_string()
        );
        Ok(updates.len() * last.len())
    }
}
