//! Offline requests over one connection.

use std::time::Duration;

use bdisk_agent::{Agent, Error, ErrorKind, Result};
use bdisk_agent_driver::Connection;
use bdisk_offline_core::unexpected_answer;
use bdisk_text::units::format_duration;
use bdisk_wire::Time;
use bdisk_wire::offline::{Answer, Mark, OfflineRequest};
use bdisk_wire::uplink::{Reply, Request};
use tokio::time::{Instant, sleep, timeout};

const BUSY_PAUSE: Duration = Duration::from_millis(100);

/// Why a request has no answer.
pub(crate) enum Unanswered {
    /// The server said that it did not carry the request out.
    TurnedDown(Error),
    /// The server may have carried the request out.
    CutOff(Error),
}

impl From<Unanswered> for Error {
    fn from((Unanswered::TurnedDown(error) | Unanswered::CutOff(error)): Unanswered) -> Self {
        error
    }
}

pub(crate) struct Uplink {
    connection: Connection,
    max_wait: Duration,
    /// Where the server's record of answers was when it was last asked.
    pub(crate) mark: Mark,
}

impl Uplink {
    pub(crate) async fn open(agent: &Agent) -> Result<Self> {
        let (ticket, max_wait) = (agent.ticket(), agent.timeout());
        if !agent.has_uplink() {
            return Err(Error::new(
                ErrorKind::Denied,
                "that needs an uplink, and the agent only listens",
            ));
        }
        let connection = timeout(max_wait, Connection::open(ticket)).await;
        let connection = connection.map_err(|_| timed_out(max_wait))??;
        let mut uplink = Self { connection, max_wait, mark: Mark::default() };
        uplink.renew_mark().await?;
        Ok(uplink)
    }

    pub(crate) async fn renew_mark(&mut self) -> Result<()> {
        let Answer::Mark(mark) = self.request(OfflineRequest::Mark).await? else {
            return Err(unexpected_answer());
        };
        self.mark = mark;
        Ok(())
    }

    /// Asks, and again for as long as the server is busy or a lease is in the way, up to the agent's timeout.
    pub(crate) async fn request(
        &mut self,
        mut request: OfflineRequest,
    ) -> Result<Answer, Unanswered> {
        let started = Instant::now();
        loop {
            let left = self.max_wait.saturating_sub(started.elapsed());
            if let OfflineRequest::Submit { patience_us, .. } = &mut request {
                *patience_us = left.as_micros().try_into().unwrap_or(u64::MAX);
            }
            // The server may wait for all that is left, and only then answer.
            let reply = timeout(
                left.saturating_add(self.max_wait),
                self.connection.exchange(Request::Offline(request.clone())),
            );
            let reply = reply.await.map_err(|_| Unanswered::CutOff(timed_out(self.max_wait)))?;
            let reply = reply.map_err(|ended| match ended.kind() {
                // Syncing again with this ticket cannot help.
                ErrorKind::Denied => Unanswered::CutOff(ended),
                _ => cut_off(ended),
            })?;
            return match reply {
                Ok(Reply::Offline(answer)) => Ok(answer),
                Ok(Reply::Uncertain(cause)) => Err(cut_off(Error::new(ErrorKind::Unknown, cause))),
                Ok(_) => Err(Unanswered::CutOff(unexpected_answer())),
                // That is how the agent words a busy server.
                Err(busy) if busy.kind() == ErrorKind::Timeout => {
                    if started.elapsed() >= self.max_wait {
                        return Err(Unanswered::TurnedDown(busy));
                    }
                    sleep(BUSY_PAUSE).await;
                    continue;
                }
                // Nothing can be wrong with this one, unless the server has never heard of it.
                Err(wrong)
                    if wrong.kind() == ErrorKind::Invalid && request == OfflineRequest::Mark =>
                {
                    let cause = "the server is too old for offline work; upgrade it";
                    Err(Unanswered::TurnedDown(Error::new(ErrorKind::Denied, cause)))
                }
                Err(refusal) => Err(Unanswered::TurnedDown(refusal)),
            };
        }
    }
}

pub(crate) fn now() -> Time {
    Time(bdisk_net::wall_micros())
}

fn cut_off(cause: Error) -> Unanswered {
    Unanswered::CutOff(Error::new(cause.kind(), format!("{cause}; it is safe to sync again")))
}

fn timed_out(max_wait: Duration) -> Error {
    let max_wait = format_duration(max_wait);
    Error::new(
        ErrorKind::Timeout,
        format!("timed out: the server did not answer within {max_wait}; it is safe to try again"),
    )
}
