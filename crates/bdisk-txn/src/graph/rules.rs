//! The agent half of all three certifiers.

use bdisk_wire::uplink::Commit;
use bdisk_wire::{Span, Timestamp};

use crate::footprint::Footprint;
use crate::{Doomed, Finish, Observation, Options, Provenance, rules};

pub(crate) struct Rules {
    floor: Timestamp,
    /// The last seal seen before anything that it read was overwritten. No timestamp between seals will do.
    last_seal: Timestamp,
}

impl Rules {
    pub(crate) fn new(options: &Options) -> Self {
        Self { floor: options.floor, last_seal: Timestamp::ZERO }
    }
}

impl rules::Rules for Rules {
    /// As in the paper, it fails on a value that is too new for those that it has read.
    fn read(
        &mut self,
        footprint: &Footprint,
        _: &Span,
        seen: Observation,
        _: Provenance,
    ) -> Result<(), Doomed> {
        footprint.admit(seen)
    }

    fn check(&mut self, footprint: &Footprint, seal: Timestamp) -> Result<(), Doomed> {
        let is_open = seal < footprint.upper;
        if is_open {
            self.last_seal = seal;
        }
        Doomed::unless(is_open || footprint.written.is_empty())
    }

    fn finish_read_only(
        &mut self,
        footprint: &Footprint,
        seal: Timestamp,
    ) -> Result<Finish, Doomed> {
        if footprint.is_one_key() || footprint.holds_at(seal) || footprint.holds_at(self.last_seal)
        {
            Ok(Finish::Here)
        } else if seal < footprint.lower && !footprint.is_overwritten() {
            Ok(Finish::Later)
        } else {
            Doomed::unless(seal < footprint.upper).map(|()| Finish::AtServer)
        }
    }

    /// The versions that it read become edges. As a floor they would also put it behind unrelated commits.
    fn complete(&self, commit: &mut Commit) {
        commit.floor = self.floor;
    }
}
