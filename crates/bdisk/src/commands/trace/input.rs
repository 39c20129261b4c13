//! The trace that a command reads, the ticket that it is read with, and what to say about both.

use std::fmt::Display;
use std::fs::File;
use std::path::{Path, PathBuf};

use bdisk_net::Ticket;
use bdisk_trace::{Datagram, Error, Reader, Refused, ShardExtractor};
use bdisk_wire::block::Verifier;

use crate::connect::DEFAULT_TICKET;
use crate::exit::bad_input;

pub(super) struct Trace<'a> {
    path: &'a Path,
    reader: Reader<File>,
    is_empty: bool,
}

impl<'a> Trace<'a> {
    pub(super) fn open(path: &'a Path) -> anyhow::Result<Self> {
        let reader = File::open(path).map_err(Error::Io).and_then(Reader::new);
        Ok(Self { path, reader: reader.map_err(|error| refuse(path, error))?, is_empty: true })
    }

    pub(super) fn next_datagram(&mut self) -> anyhow::Result<Option<Datagram<'_>>> {
        let datagram = self.reader.next_datagram().map_err(|error| refuse(self.path, error))?;
        self.is_empty &= datagram.is_none();
        Ok(datagram)
    }

    /// Warns of the flaws in what was read, and fails if that was nothing.
    pub(super) fn finish(self) -> anyhow::Result<()> {
        let warnings = self.reader.flaws().warnings();
        if self.is_empty {
            let why = match warnings.is_empty() {
                true => "capture on the interface that the broadcast arrives on".into(),
                false => warnings.join("; "),
            };
            return Err(refuse(self.path, format!("no datagram of a broadcast was found: {why}")));
        }
        warnings.into_iter().for_each(|warning| warn(self.path, warning));
        Ok(())
    }
}

/// A trace, and whom to trust in it.
#[derive(clap::Args)]
pub(super) struct Input {
    /// A pcap or pcapng file, from `bdisk trace record` or tcpdump
    pub(super) file: PathBuf,
    /// The ticket to verify and decrypt with [default: bdisk-data/admin.ticket, if it is there]
    #[arg(long, value_name = "FILE", env = "BDISK_TICKET")]
    ticket: Option<PathBuf>,
    /// Use no ticket, and believe an unencrypted trace without checking its signatures
    #[arg(long)]
    unverified: bool,
}

impl Input {
    fn ticket(&self) -> Option<&Path> {
        let default = Some(Path::new(DEFAULT_TICKET)).filter(|path| path.exists());
        self.ticket.as_deref().or(default).filter(|_| !self.unverified)
    }

    pub(super) fn extractor(&self) -> anyhow::Result<ShardExtractor> {
        Ok(match self.ticket() {
            Some(path) => ShardExtractor::verifying(verifier(&Ticket::load(path)?)),
            None => ShardExtractor::unverified(),
        })
    }

    /// Says how far the result can be believed, and fails if no datagram was of use. Headers alone are of use
    /// unless the command `needs_content`.
    pub(super) fn judge(
        &self,
        extractor: &ShardExtractor,
        needs_content: bool,
    ) -> anyhow::Result<()> {
        let Refused { foreign, forged, no_key, .. } = extractor.refused();
        let remedy = match self.ticket() {
            Some(_) => "give a --ticket from the time of the recording",
            None => "give its server's --ticket",
        };
        if extractor.opened() == 0 && no_key > 0 && needs_content {
            return Err(refuse(
                &self.file,
                format!("it is encrypted with a key that is not at hand; {remedy}"),
            ));
        }
        match self.ticket() {
            Some(ticket) if extractor.opened() + no_key == 0 && foreign + forged > 0 => {
                return Err(refuse(
                    &self.file,
                    format!(
                        "nothing in it is signed by the server of {}; give its own server's --ticket, or --unverified",
                        ticket.display()
                    ),
                ));
            }
            Some(_) => {}
            None => warn(&self.file, "no ticket is in use, so signatures were not verified"),
        }
        for (count, what) in [
            (foreign, "of other databases".into()),
            (forged, "that are forged or damaged".into()),
            (no_key, format!("that are encrypted with a key that is not at hand; {remedy}")),
        ] {
            if count > 0 {
                warn(&self.file, format!("could not read {count} datagrams {what}"));
            }
        }
        Ok(())
    }
}

pub(super) fn verifier(ticket: &Ticket) -> Verifier {
    let mut verifier = Verifier::new(ticket.public_key);
    verifier.add_key(ticket.broadcast_key.generation, ticket.broadcast_key.secret.0);
    verifier
}

pub(super) fn refuse(path: &Path, problem: impl Display) -> anyhow::Error {
    bad_input(format!("{}: {problem}", path.display()))
}

pub(super) fn warn(path: &Path, problem: impl Display) {
    tracing::warn!("{}: {problem}", path.display());
}
