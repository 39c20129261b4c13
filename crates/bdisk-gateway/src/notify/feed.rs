//! One watch of the agent, and those who subscribe to it.

use std::collections::HashMap;
use std::sync::Arc;

use bdisk_agent::{Change, Event, Watch};
use bdisk_agent_driver::Task;
use bdisk_wire::Blob;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::mailbox::{Mailbox, Message};
use super::topic::{DEL_EVENTS, KEYSPACE, Kind, SET_EVENTS, Topic};
use crate::glob;
use crate::resp::Refusal;

/// A Redis client knows one sign that it may be missing messages, a lost connection. So it gets that.
const STALE: &str = "STALE the replica is stale, so notifications have stopped; subscribe again";

/// By the name of a topic, then by the id of a client.
type Subscribers = HashMap<Blob, HashMap<u64, Arc<Mailbox>>>;

#[derive(Default)]
struct Audience {
    channels: Subscribers,
    patterns: Subscribers,
    has_ended: bool,
}

/// A feed runs while a subscription holds it, or until the replica goes stale.
pub(crate) struct Feed {
    audience: Arc<Mutex<Audience>>,
    is_live: watch::Receiver<bool>,
    _task: Task,
}

impl Feed {
    pub(super) fn start(watch: Watch) -> Self {
        let (audience, (live, is_live)) = (Arc::default(), watch::channel(false));
        Self { _task: Task::spawn(follow(watch, Arc::clone(&audience), live)), audience, is_live }
    }

    pub(super) async fn live(&self) -> Result<(), Refusal> {
        let mut is_live = self.is_live.clone();
        is_live.wait_for(|&is_live| is_live).await.map(drop).map_err(|_| Refusal::new(STALE))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.audience.lock().has_ended
    }

    pub(crate) fn add(&self, topic: &Topic, client: u64, mailbox: Arc<Mailbox>) {
        let mut audience = self.audience.lock();
        if audience.has_ended {
            mailbox.end(STALE);
        }
        audience.of(topic.kind).entry(topic.name.clone()).or_default().insert(client, mailbox);
    }

    pub(crate) fn remove(&self, topic: &Topic, client: u64) {
        let mut audience = self.audience.lock();
        let topics = audience.of(topic.kind);
        if let Some(clients) = topics.get_mut(&topic.name) {
            clients.remove(&client);
            if clients.is_empty() {
                topics.remove(&topic.name);
            }
        }
    }
}

async fn follow(mut watch: Watch, audience: Arc<Mutex<Audience>>, live: watch::Sender<bool>) {
    while let Event::Changes(changes) = watch.next().await {
        // The first event is the state, which is no news.
        if !*live.borrow() {
            live.send_replace(true);
            continue;
        }
        for change in changes {
            audience.lock().announce(&change);
            tokio::task::coop::consume_budget().await;
        }
    }
    audience.lock().end();
}

impl Audience {
    fn of(&mut self, kind: Kind) -> &mut Subscribers {
        match kind {
            Kind::Channel => &mut self.channels,
            Kind::Pattern => &mut self.patterns,
        }
    }

    fn announce(&self, change: &Change) {
        let (event, events) =
            if change.value().is_some() { ("set", SET_EVENTS) } else { ("del", DEL_EVENTS) };
        self.publish([KEYSPACE, change.key()].concat().into(), event.into());
        self.publish(events.into(), change.key().into());
    }

    fn publish(&self, channel: Blob, payload: Blob) {
        let exact = self.channels.get(&channel).map(|clients| (None, clients));
        let matching = self.patterns.iter().filter(|(pattern, _)| glob::matches(pattern, &channel));
        let matching = matching.map(|(pattern, clients)| (Some(pattern), clients));
        for (pattern, clients) in exact.into_iter().chain(matching) {
            for mailbox in clients.values() {
                let (channel, payload) = (channel.clone(), payload.clone());
                mailbox.post(Message { pattern: pattern.cloned(), channel, payload });
            }
        }
    }

    fn end(&mut self) {
        self.has_ended = true;
        let topics = self.channels.values().chain(self.patterns.values());
        topics.flat_map(HashMap::values).for_each(|mailbox| mailbox.end(STALE));
    }
}
