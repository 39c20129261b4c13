//! Keyspace notifications: from the agent's watches to the mailboxes of subscribers.

mod feed;
mod mailbox;
mod topic;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bdisk_agent::Agent;
use bdisk_agent_driver::AgentExt;
use bdisk_wire::Blob;
use parking_lot::Mutex;

pub(crate) use self::feed::Feed;
pub(crate) use self::mailbox::Mailbox;
pub(crate) use self::topic::{Kind, Topic};
use crate::limits::FEEDS;
use crate::resp::Refusal;

/// The feeds that have subscribers.
pub(crate) struct Notifier {
    agent: Agent,
    mirrors: Vec<Blob>,
    feeds: Mutex<HashMap<Blob, Weak<Feed>>>,
}

impl Notifier {
    pub(crate) fn new(agent: Agent) -> Self {
        Self { mirrors: agent.mirrors(), agent, feeds: Mutex::default() }
    }

    /// A feed that has all that `topic` can match, once it will miss no later commit.
    pub(crate) async fn feed(&self, topic: &Topic) -> Result<Arc<Feed>, Refusal> {
        self.agent.check_fresh()?;
        let feed = self.find_or_start(topic.key_prefix()?)?;
        let live = tokio::time::timeout(self.agent.timeout(), feed.live());
        live.await
            .map_err(|_| Refusal::new("TIMEOUT the keys to follow have not been loaded yet"))??;
        Ok(feed)
    }

    fn find_or_start(&self, prefix: Blob) -> Result<Arc<Feed>, Refusal> {
        // One feed for a whole mirror keeps its notifications in order, and costs the same for any number.
        let mirror = self.mirrors.iter().filter(|mirror| prefix.starts_with(mirror)).min();
        let prefix = mirror.cloned().unwrap_or(prefix);
        let mut feeds = self.feeds.lock();
        if let Some(feed) = feeds.get(&prefix).and_then(Weak::upgrade).filter(|f| !f.has_ended()) {
            return Ok(feed);
        }
        feeds.retain(|_, feed| feed.strong_count() > 0);
        if feeds.len() >= FEEDS {
            return Err(Refusal::new(
                "ERR subscriptions follow too many prefixes outside the mirrors; mirror them with --prefix",
            ));
        }
        let feed = Arc::new(Feed::start(self.agent.watch(&prefix)?));
        feeds.insert(prefix, Arc::downgrade(&feed));
        Ok(feed)
    }
}
