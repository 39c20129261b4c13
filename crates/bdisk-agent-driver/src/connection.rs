//! One TLS connection to the server, past its greeting.

use std::io;
use std::time::Duration;

use bdisk_agent_core::{Error, ErrorKind, Result, refused};
use bdisk_net::tls::{self, ClientStream};
use bdisk_net::{UplinkAccess, frame};
use bdisk_wire::limits::MESSAGE_BYTES;
use bdisk_wire::uplink::{self, Greeting, Hello, RefusalKind, Reply, Request, Tagged, Welcome};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::ticket::Ticket;

const GREETING_TIME: Duration = Duration::from_secs(10);
/// How long a cell has to answer before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(500);

/// An open uplink. Tools that ask the server itself use it directly, one request at a time.
pub struct Connection {
    pub(crate) stream: ClientStream,
    pub(crate) welcome: Welcome,
}

impl Connection {
    /// Connects once, to the first of the ticket's cells that answers. The error is `Denied` if trying again cannot
    /// help.
    pub async fn open(ticket: &Ticket) -> Result<Self> {
        let message = "the ticket only listens; use one that has an uplink, such as admin.ticket";
        let cells = ticket.uplinks().ok_or_else(|| Error::new(ErrorKind::Denied, message))?;
        let (mut cells, mut attempts) = (cells.into_iter(), JoinSet::new());
        let mut first_error = None;
        loop {
            if let Some(access) = cells.next() {
                attempts.spawn(async move { Self::to(&access).await });
            }
            let Ok(ended) = tokio::time::timeout(HEAD_START, attempts.join_next()).await else {
                continue;
            };
            match ended.map(|ended| ended.expect("an attempt neither panics nor is aborted")) {
                Some(Ok(connection)) => return Ok(connection),
                Some(Err(error)) => _ = first_error.get_or_insert(error),
                None => return Err(first_error.expect("a ticket has a cell")),
            }
        }
    }

    pub(crate) async fn to(access: &UplinkAccess) -> Result<Self> {
        let mut stream =
            tls::connect(access.address, access.certificate_sha256).await.map_err(|error| {
                let kind = if error.is_wrong_certificate() {
                    ErrorKind::Denied
                } else {
                    ErrorKind::Network
                };
                Error::new(kind, error.to_string())
            })?;
        let greet = async {
            let hello = Hello { version: uplink::VERSION, token: access.token.0 };
            frame::write(&mut stream, &bdisk_wire::encode(&hello)).await?;
            receive::<Greeting>(&mut stream).await
        };
        let greeting =
            tokio::time::timeout(GREETING_TIME, greet).await.map_err(io::Error::from).flatten();
        let greeting = greeting.map_err(|cause| {
            Error::new(
                ErrorKind::Network,
                format!("the server at {} did not greet: {cause}", access.address),
            )
        })?;
        Ok(Self { stream, welcome: greeting.map_err(refused)? })
    }

    /// The server's greeting.
    pub fn welcome(&self) -> &Welcome {
        &self.welcome
    }

    /// Sends a request, and returns its first answer. A refusal is an error.
    pub async fn call(&mut self, body: Request) -> Result<Reply> {
        self.exchange(body).await?
    }

    /// As [`call`](Self::call). After the inner error the request was not carried out. The outer one is about the
    /// connection, and leaves that open.
    pub async fn exchange(&mut self, body: Request) -> Result<Result<Reply>> {
        let request = bdisk_wire::encode(&Tagged { tag: 1, body });
        frame::write(&mut self.stream, &request).await.map_err(broken)?;
        outcome(receive(&mut self.stream).await.map_err(broken)?)
    }

    /// The next answer to a request that has several.
    pub async fn next_reply(&mut self) -> Result<Reply> {
        outcome(receive(&mut self.stream).await.map_err(broken)?)?
    }
}

fn outcome(Tagged { tag, body }: Tagged<Reply>) -> Result<Result<Reply>> {
    let Reply::Refused(refusal) = body else { return Ok(Ok(body)) };
    match (tag, refusal.kind) {
        // A server that hangs up over an invalid request could not read it.
        (1.., _) | (0, RefusalKind::Invalid) => Ok(Err(refused(refusal))),
        (0, RefusalKind::Busy) => Err(broken(io::Error::other(refusal.message))),
        (0, _) => Err(refused(refusal)),
    }
}

pub(crate) async fn send(stream: &mut (impl AsyncWrite + Unpin), frames: &[u8]) -> io::Result<()> {
    stream.write_all(frames).await?;
    stream.flush().await
}

pub(crate) async fn receive<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<T> {
    let closed = || io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed it");
    let bytes = frame::read(stream, MESSAGE_BYTES).await?.ok_or_else(closed)?;
    bdisk_wire::decode(&bytes).map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause))
}

pub(crate) fn broken(cause: io::Error) -> Error {
    Error::new(ErrorKind::Network, format!("the uplink broke: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_hangs_up_has_not_turned_the_request_down() {
        for (kind, cut_off, turned_down) in [
            (RefusalKind::Busy, ErrorKind::Network, ErrorKind::Timeout),
            (RefusalKind::Denied, ErrorKind::Denied, ErrorKind::Denied),
        ] {
            let outcome = |tag| outcome(Tagged { tag, body: kind.because("").into() });
            assert_eq!(outcome(0).unwrap_err().kind(), cut_off);
            assert_eq!(outcome(1).unwrap().unwrap_err().kind(), turned_down);
        }
    }
}
