//! Requests that tools put to the server itself, one at a time.

use anyhow::{Context, anyhow};
use bdisk_agent::Ticket;
use bdisk_agent_driver::Connection;
use bdisk_wire::uplink::{Reply, Request};
use serde::de::DeserializeOwned;

use crate::connect::Reach;

/// An open uplink, on which every answer has `--timeout` to come.
pub(crate) struct UplinkClient<'a> {
    reach: &'a Reach,
    ticket: Ticket,
    connection: Connection,
}

impl<'a> UplinkClient<'a> {
    pub(crate) async fn open(reach: &'a Reach) -> anyhow::Result<Self> {
        let ticket = reach.ticket()?;
        let connection = reach.answer(&ticket, Connection::open(&ticket)).await?;
        Ok(Self { reach, ticket, connection })
    }

    /// The first answer to a request.
    pub(crate) async fn call(&mut self, request: Request) -> anyhow::Result<Reply> {
        self.reach.answer(&self.ticket, self.connection.call(request)).await
    }

    /// The next answer to a request that has several.
    pub(crate) async fn next_reply(&mut self) -> anyhow::Result<Reply> {
        self.reach.answer(&self.ticket, self.connection.next_reply()).await
    }

    pub(crate) async fn done(&mut self, request: Request) -> anyhow::Result<()> {
        match self.call(request).await? {
            Reply::Done => Ok(()),
            _ => Err(anyhow!(UNEXPECTED_REPLY)),
        }
    }

    pub(crate) async fn text(&mut self, request: Request) -> anyhow::Result<String> {
        match self.call(request).await? {
            Reply::Text(text) => Ok(text),
            _ => Err(anyhow!(UNEXPECTED_REPLY)),
        }
    }

    pub(crate) async fn json<T: DeserializeOwned>(
        &mut self,
        request: Request,
    ) -> anyhow::Result<T> {
        serde_json::from_str(&self.text(request).await?).context(UNEXPECTED_REPLY)
    }
}

pub(crate) const UNEXPECTED_REPLY: &str =
    "the server's answer makes no sense; use the same version of bdisk as the server";
