//! Which run of one cell's server is the live one.
//!
//! Run numbers grow with every start, so a higher one is later. But they are stored with the data, and a server that
//! starts from an old copy uses them again. Such a run must be told from a recording of one that has ended.

use std::time::Duration;

use bdisk_wire::Time;
use bdisk_wire::block::Header;
use bdisk_wire::uplink::Welcome;

/// How long the current run must be silent before one that is not numbered higher may replace it. Two servers that
/// air at once then cannot take turns.
const SILENCE: Duration = Duration::from_millis(500);

/// Names one run.
#[derive(Clone, Copy)]
pub(crate) struct RunId {
    pub(crate) epoch: u64,
    number: u32,
    /// `None` if an older server's greeting is all that was heard.
    salt: Option<[u8; 8]>,
}

impl From<&Header> for RunId {
    fn from(header: &Header) -> Self {
        Self { epoch: header.epoch, number: header.run, salt: Some(header.salt) }
    }
}

impl From<&Welcome> for RunId {
    fn from(welcome: &Welcome) -> Self {
        Self { epoch: welcome.epoch, number: welcome.run, salt: welcome.salt }
    }
}

/// What has been heard of one cell's runs.
#[derive(Clone, Default)]
pub(crate) struct Runs {
    current: Option<RunId>,
    entered_at: Time,
    heard_at: Time,
    /// The highest epoch and number of any.
    highest: Option<(u64, u32)>,
    /// The latest signed time of any.
    latest: Time,
}

impl Runs {
    pub(crate) fn is_current(&self, run: RunId) -> bool {
        self.current.is_some_and(|current| {
            (current.epoch, current.number) == (run.epoch, run.number)
                && current.salt.zip(run.salt).is_none_or(|(own, other)| own == other)
        })
    }

    /// Whether it is the current run, or numbered above all before it.
    pub(crate) fn is_newest(&self, run: RunId) -> bool {
        self.is_current(run) || Some((run.epoch, run.number)) > self.highest
    }

    pub(crate) fn is_silent(&self, now: Time) -> bool {
        now >= self.heard_at + SILENCE
    }

    /// Whether a datagram was signed after all that has been heard, and so is no recording of that.
    pub(crate) fn is_after_all(&self, sent_at: Time) -> bool {
        sent_at > self.latest
    }

    /// Whether a question that was asked at this time can only have been answered by the current run or a later one.
    pub(crate) fn was_entered_before(&self, asked_at: Time) -> bool {
        self.entered_at < asked_at
    }

    /// Notes a message of a run that is live. Returns whether that is a new one.
    pub(crate) fn hear(&mut self, now: Time, run: RunId, sent_at: Time) -> bool {
        let is_new = !self.is_current(run);
        if is_new {
            self.entered_at = now;
            self.highest = self.highest.max(Some((run.epoch, run.number)));
        }
        if is_new || run.salt.is_some() {
            self.current = Some(run);
        }
        (self.heard_at, self.latest) = (now, self.latest.max(sent_at));
        is_new
    }
}
