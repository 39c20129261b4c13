//! The agent half: checks each read against the lists, and commits readers itself.

use bdisk_wire::uplink::Dependencies;
use bdisk_wire::{Span, Timestamp};

use super::{Consistency, consistency, merge};
use crate::footprint::Footprint;
use crate::{Doomed, Finish, Level, Observation, Options, Provenance, rules};

/// How many writes of the lists that a transaction has read it remembers.
const REMEMBERED_WRITES: usize = 256;

pub(crate) struct Rules {
    level: Level,
    /// What its reads so far depend on.
    seen: Dependencies,
}

impl Rules {
    pub(crate) fn new(options: &Options) -> Self {
        Self { level: options.level, seen: Dependencies::default() }
    }
}

impl rules::Rules for Rules {
    fn read(
        &mut self,
        footprint: &Footprint,
        span: &Span,
        seen: Observation,
        from: Provenance,
    ) -> Result<(), Doomed> {
        // A value that came without a list may depend on any write up to its own.
        let unlisted = Dependencies { writes: Vec::new(), cut: seen.version };
        let list = from.dependencies.unwrap_or(&unlisted);

        // Either can be the one that is behind: an earlier read, or this one if it comes from an old cache.
        let earlier =
            footprint.behind(seen.version).map(|(span, through)| consistency(list, &span, through));
        let own =
            from.lapsed.map(|last| consistency(&self.seen, span, last.seal.max(seen.version)));
        let worst = earlier.chain(own).max();
        merge(&mut self.seen, list, REMEMBERED_WRITES);

        match worst {
            Some(Consistency::Stale) => Err(Doomed),
            // An update goes on in doubt, as the server will settle it.
            Some(Consistency::Doubtful) if footprint.written.is_empty() => Err(Doomed),
            _ if self.level == Level::UpdateConsistent => Ok(()),
            _ => Doomed::unless(seen.version < footprint.upper),
        }
    }

    fn check(&mut self, footprint: &Footprint, _: Timestamp) -> Result<(), Doomed> {
        Doomed::unless(footprint.written.is_empty() || !footprint.is_overwritten())
    }

    fn finish_read_only(&mut self, footprint: &Footprint, _: Timestamp) -> Result<Finish, Doomed> {
        let was_current = footprint.is_one_key() || footprint.holds_at(footprint.lower);
        if was_current || self.level == Level::UpdateConsistent {
            return Ok(Finish::Here);
        }
        Doomed::unless(!footprint.is_overwritten()).map(|()| Finish::AtServer)
    }
}
