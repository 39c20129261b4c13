//! Does the server answer, and what does it say of itself?

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use bdisk_agent::{Error, ErrorKind, Ticket};
use bdisk_agent_driver::Connection;
use bdisk_text::units::format_duration;
use bdisk_wire::uplink::{Reply, Request};

use super::{Finding, Status};

pub(super) struct Answer {
    pub(super) status: bdisk_server::Status,
    pub(super) key_generation: u32,
    pub(super) key: [u8; 32],
    round_trip: Duration,
}

pub(super) async fn call(
    ticket: &Ticket,
    address: SocketAddr,
    patience: Duration,
) -> Result<Answer, Finding> {
    let answer = tokio::time::timeout(patience, ask(ticket)).await.ok();
    let silent = || format!("{address} did not answer within {}", format_duration(patience));
    answer.with_context(silent).flatten().map_err(|error| {
        let advice = match error.downcast_ref().map(Error::kind) {
            Some(ErrorKind::Denied) => {
                "get a new ticket from the server: `bdisk ticket issue`".into()
            }
            _ => format!(
                "the server must be running, and its firewall must let TCP port {} in; \
                 agents with --listen-only do without",
                address.port()
            ),
        };
        Status::Broken.of("uplink", format!("{error:#}")).advise(advice)
    })
}

async fn ask(ticket: &Ticket) -> anyhow::Result<Answer> {
    let mut connection = Connection::open(ticket).await?;
    let asked = Instant::now();
    let Reply::Text(json) = connection.call(Request::Status).await? else {
        bail!("the server did not answer with its status");
    };
    let (round_trip, welcome) = (asked.elapsed(), connection.welcome());
    let status = serde_json::from_str(&json).context("cannot read the server's status")?;
    Ok(Answer { status, key_generation: welcome.key_generation, key: welcome.key, round_trip })
}

impl Answer {
    pub(super) fn findings(&self, address: SocketAddr) -> Vec<Finding> {
        let round_trip = format_duration(self.round_trip);
        let faults = [("send", &self.status.send_error), ("store", &self.status.store_error)];
        let faults = faults.into_iter().filter_map(|(verb, error)| {
            let message = format!("it cannot {verb}: {}", error.as_ref()?);
            Some(Status::Broken.of("server", bdisk_text::escape(message.as_bytes())))
        });
        let reached = format!("{address} takes the ticket, and answers in {round_trip}");
        [Status::Ok.of("uplink", reached)].into_iter().chain(faults).collect()
    }
}
