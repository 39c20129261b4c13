//! What is being watched, and how it stands.

use std::time::Duration;

use bdisk_agent::{Agent, Stats};
use bdisk_agent_driver::AgentExt;
use bdisk_server::{Handle, Status};
use bdisk_text::units::format_duration;
use bdisk_wire::air::Notice;
use serde::Serialize;
use serde_json::{Value, json};

use super::catalogue::{self, Metric};

/// How long the server's engine has to answer before it counts as stuck.
const ENGINE_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) enum Subject {
    Server(Handle),
    Agent(Agent),
}

/// A subject at one moment.
#[derive(Debug)]
pub(super) struct Reading {
    pub(super) role: &'static str,
    /// The body of `/status`.
    pub(super) json: Value,
    /// Which fields of it are metrics, beside [`catalogue::COMMON`].
    pub(super) catalogue: &'static [Metric],
    /// Why it is unhealthy, if it is.
    pub(super) problem: Option<String>,
}

impl Subject {
    pub(super) async fn read(&self) -> Reading {
        match self {
            Self::Server(server) => {
                let status = tokio::time::timeout(ENGINE_TIME, server.status()).await;
                Reading::of_server(status.ok().flatten())
            }
            Self::Agent(agent) => Reading::of_agent(agent.stats(), agent.notice()),
        }
    }
}

impl Reading {
    pub(super) fn of_server(mut status: Option<Status>) -> Self {
        // Leases name keys and tickets, and HTTP asks for no ticket.
        status.iter_mut().for_each(|status| status.leases.clear());
        let problem = match &status {
            None => Some("the server is stopping, or its engine does not answer".into()),
            Some(Status { store_error: Some(cause), .. }) => Some(cause.clone()),
            Some(Status { send_error: Some(cause), .. }) => {
                Some(format!("cannot broadcast: {cause}"))
            }
            Some(_) => None,
        };
        let time = json!({ "server_time_us": bdisk_net::wall_micros() });
        Self::new("server", catalogue::SERVER, problem, (time, status))
    }

    pub(super) fn of_agent(stats: Stats, notice: Option<Notice>) -> Self {
        let problem = match stats.age_ms.map(Duration::from_millis) {
            None => Some("nothing has been heard from the server".into()),
            Some(age) if stats.stale => {
                Some(format!("stale: the copy is {} old", format_duration(age)))
            }
            Some(_) => None,
        };
        Self::new("agent", catalogue::AGENT, problem, (stats, notice))
    }

    fn new(
        role: &'static str,
        catalogue: &'static [Metric],
        problem: Option<String>,
        (own, more): (impl Serialize, Option<impl Serialize>),
    ) -> Self {
        #[derive(Serialize)]
        struct Body<'a, A, B> {
            role: &'a str,
            version: &'a str,
            healthy: bool,
            problem: Option<&'a str>,
            #[serde(flatten)]
            own: A,
            #[serde(flatten)]
            more: Option<B>,
        }

        let (version, healthy) = (env!("CARGO_PKG_VERSION"), problem.is_none());
        let json = json!(Body { role, version, healthy, problem: problem.as_deref(), own, more });
        Self { role, json, catalogue, problem }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_cannot_commit_send_or_answer_is_unhealthy() {
        let problem = |adjust: fn(&mut Status)| {
            let mut status = Status::default();
            adjust(&mut status);
            Reading::of_server(Some(status)).problem
        };
        assert_eq!(problem(|status| status.send_errors = 1), None);
        assert_eq!(problem(|status| status.store_error = Some("full".into())).unwrap(), "full");
        assert!(
            problem(|status| status.send_error = Some("down".into())).unwrap().contains("down")
        );
        assert_eq!(Reading::of_server(None).json["healthy"], false);
    }
}
