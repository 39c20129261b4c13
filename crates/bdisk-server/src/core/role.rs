//! Whether a server takes commits, and whether it shares its store.

use bdisk_wire::{Time, Timestamp};

use super::fence::Fence;
use super::leader::Leader;
use super::replies::Replies;

pub(super) enum Role<T> {
    /// The store is its own, so it always takes the commits.
    Standalone(Box<Leader<T>>),
    /// It takes the commits of a shared store, for as long as that confirms its term.
    Leader(Box<Leader<T>>, Fence<T>),
    /// It airs what it reads from the log of a shared store.
    Follower(Fence<T>),
}

impl<T> Role<T> {
    pub(super) fn leader(&self) -> Option<&Leader<T>> {
        match self {
            Self::Standalone(leader) | Self::Leader(leader, _) => Some(leader),
            Self::Follower(_) => None,
        }
    }

    pub(super) fn leader_mut(&mut self) -> Option<&mut Leader<T>> {
        match self {
            Self::Standalone(leader) | Self::Leader(leader, _) => Some(leader),
            Self::Follower(_) => None,
        }
    }

    /// The leader, and where its replies go: straight to `outgoing`, or to wait for the fence of a shared store.
    pub(super) fn leader_with_replies<'a>(
        &'a mut self,
        outgoing: &'a mut Replies<T>,
    ) -> Option<(&'a mut Leader<T>, &'a mut Replies<T>)> {
        match self {
            Self::Standalone(leader) => Some((leader, outgoing)),
            Self::Leader(leader, fence) => Some((leader, fence.waiting())),
            Self::Follower(_) => None,
        }
    }

    pub(super) fn fence(&self) -> Option<&Fence<T>> {
        match self {
            Self::Standalone(_) => None,
            Self::Leader(_, fence) | Self::Follower(fence) => Some(fence),
        }
    }

    /// The seal that may be aired. A shared store has every seal before the air does.
    pub(super) fn seal(&mut self, now: Time) -> Timestamp {
        match self {
            Self::Standalone(leader) => leader.committer.seal(now),
            Self::Leader(_, fence) | Self::Follower(fence) => fence.seal,
        }
    }
}
