//! SUBSCRIBE, PSUBSCRIBE and their opposites.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Session;
use crate::limits::SUBSCRIPTIONS;
use crate::notify::{Feed, Kind, Mailbox, Topic};
use crate::resp::{Refusal, Request};

pub(super) struct Subscriptions {
    client: u64,
    feeds: BTreeMap<Topic, Arc<Feed>>,
    mailbox: Arc<Mailbox>,
}

impl Subscriptions {
    pub(super) fn new(client: u64) -> Self {
        Self { client, feeds: BTreeMap::new(), mailbox: Arc::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.feeds.len()
    }

    pub(super) fn mailbox(&self) -> &Mailbox {
        &self.mailbox
    }

    fn add(&mut self, topic: &Topic, feed: Arc<Feed>) {
        self.feeds.entry(topic.clone()).or_insert_with(|| {
            feed.add(topic, self.client, self.mailbox.clone());
            feed
        });
    }

    fn remove(&mut self, topic: &Topic) {
        if let Some(feed) = self.feeds.remove(topic) {
            feed.remove(topic, self.client);
        }
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.feeds.iter().for_each(|(topic, feed)| feed.remove(topic, self.client));
    }
}

impl Session {
    /// Subscribes to all the topics or to none.
    pub(super) async fn subscribe(&mut self, kind: Kind, request: &Request) -> Result<(), Refusal> {
        if self.subscriptions.len() + request.len() - 1 > SUBSCRIPTIONS {
            return Err(Refusal::new("ERR a connection is limited to 10,000 subscriptions"));
        }
        let mut wanted = Vec::new();
        for topic in topics(kind, request) {
            wanted.push((self.shared.notifier.feed(&topic).await?, topic));
        }
        for (feed, topic) in wanted {
            self.subscriptions.add(&topic, feed);
            self.confirm(kind, "subscribe", Some(&topic.name));
        }
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, kind: Kind, request: &Request) {
        let mut unwanted = topics(kind, request);
        if unwanted.is_empty() {
            unwanted.extend(self.subscriptions.feeds.keys().filter(|t| t.kind == kind).cloned());
        }
        if unwanted.is_empty() {
            self.confirm(kind, "unsubscribe", None);
        }
        for topic in unwanted {
            self.subscriptions.remove(&topic);
            // No message may follow the confirmation: the client would take it for a reply.
            self.collect_mail();
            if self.is_over {
                return;
            }
            self.confirm(kind, "unsubscribe", Some(&topic.name));
        }
    }

    fn confirm(&mut self, kind: Kind, verb: &str, name: Option<&[u8]>) {
        self.out.push(3);
        self.out.bulk([if kind == Kind::Pattern { "p" } else { "" }, verb].concat());
        self.out.optional(name);
        self.out.integer(self.subscriptions.len());
    }
}

fn topics(kind: Kind, request: &Request) -> Vec<Topic> {
    request.starting_at(1).map(|name| Topic { kind, name: name.into() }).collect()
}
