//! Issuing and revoking tickets, and keeping the two in the data directory current.

use std::convert::Infallible;
use std::path::Path;

use bdisk_net::{BroadcastKey, Cell, Secret, Ticket, UplinkAccess};
use bdisk_wire::limits;
use bdisk_wire::uplink::{Refusal, RefusalKind};

use crate::data_dir::DataDir;
use crate::keyring::{Keyring, Roster};
use crate::store::postgres;
use crate::{Error, StoreUrl, TicketInfo};

const MAX_TICKETS: usize = 10_000;
const MAX_PREFIXES: usize = 16;
const MAX_NAME_BYTES: usize = 64;

/// The keyring and where it is kept. A change is durable before it takes effect. Its methods block.
pub(super) struct Tickets {
    dir: DataDir,
    /// Has the keyring in place of the data directory.
    shared_store: Option<StoreUrl>,
    roster: Roster,
    /// This server.
    cell: Cell,
    /// The admin ticket that it issued last. If its file cannot be written, no further one is issued for that.
    issued_admin: Option<Secret>,
}

impl Tickets {
    pub(super) fn new(
        dir: DataDir,
        shared_store: Option<StoreUrl>,
        roster: Roster,
        cell: Cell,
    ) -> Result<Self, Error> {
        let mut tickets = Self { dir, shared_store, roster, cell, issued_admin: None };
        tickets.write_files()?;
        Ok(tickets)
    }

    pub(super) fn cell(&self) -> &Cell {
        &self.cell
    }

    pub(super) fn roster(&self) -> &Roster {
        &self.roster
    }

    /// The keyring with all that other servers have changed.
    pub(super) fn latest_keyring(&mut self) -> Result<&Keyring, Refusal> {
        self.change(|_| Ok::<_, Refusal>(())).map_err(failed)??;
        Ok(&self.roster.keyring)
    }

    /// Takes what another server has changed.
    pub(super) fn follow(&mut self, roster: Roster) -> Result<(), Error> {
        if roster.version > self.roster.version {
            self.roster = roster;
        }
        self.write_files()
    }

    /// Returns the new ticket's file.
    pub(super) fn issue(
        &mut self,
        name: String,
        write: Vec<String>,
        lease: bool,
    ) -> Result<String, Refusal> {
        let is_plain = |c: char| c.is_alphanumeric() || "-_.@".contains(c);
        if name.is_empty() || name.len() > MAX_NAME_BYTES || !name.chars().all(is_plain) {
            return Err(invalid(
                "a ticket's name is up to 64 letters, digits and the signs - _ . @",
            ));
        }
        if write.len() > MAX_PREFIXES || write.iter().any(|p| p.len() > limits::KEY_BYTES) {
            return Err(invalid("a ticket may write up to 16 prefixes of up to 1 KiB"));
        }
        let info = TicketInfo { name: name.clone(), admin: false, write, lease };
        let grant = |keyring: &mut Keyring| {
            if keyring.has(&name) {
                return Err(invalid(&format!(
                    "there is a ticket named {name}; revoke it, or choose another name"
                )));
            }
            if keyring.grants.len() >= MAX_TICKETS {
                return Err(invalid("there are 10,000 tickets, which is the limit; revoke some"));
            }
            Ok(keyring.grant(info.clone()))
        };
        let token = self.change(grant).map_err(failed)??;
        Ok(self.ticket(Some((name, token))).to_toml())
    }

    /// If that was the ticket in `admin.ticket`, a new one takes its place.
    pub(super) fn revoke(&mut self, name: &str) -> Result<(), Refusal> {
        let revoke = |keyring: &mut Keyring| {
            if !keyring.has(name) {
                let name = bdisk_text::escape(name.as_bytes());
                return Err(invalid(&format!(
                    "there is no ticket named {name}; see `bdisk ticket list`"
                )));
            }
            keyring.grants.retain(|grant| grant.info.name != name);
            Ok(())
        };
        self.change(revoke).map_err(failed)??;
        self.write_files().map_err(failed)
    }

    pub(super) fn rotate_key(&mut self) -> Result<(), Refusal> {
        let rotate = |keyring: &mut Keyring| {
            let generation = keyring.broadcast_key.generation.checked_add(1).unwrap_or(1);
            keyring.broadcast_key = BroadcastKey { generation, secret: Secret::random() };
            Ok::<_, Refusal>(())
        };
        self.change(rotate).map_err(failed)??;
        self.write_files().map_err(failed)
    }

    /// The outer error is the store's. After the inner, nothing has changed.
    fn change<T, E>(
        &mut self,
        change: impl Fn(&mut Keyring) -> Result<T, E>,
    ) -> Result<Result<T, E>, Error> {
        if let Some(url) = &self.shared_store {
            let outcome;
            (self.roster, outcome) = postgres::change_keyring(url, &self.roster.keyring, change)
                .map_err(|cause| Error::at_store(url, &cause))?;
            return Ok(outcome);
        }
        let mut keyring = self.roster.keyring.clone();
        let outcome = change(&mut keyring);
        if outcome.is_ok() && keyring != self.roster.keyring {
            self.dir.save(&keyring)?;
            self.roster.keyring = keyring;
            self.roster.version += 1;
        }
        Ok(outcome)
    }

    fn ticket(&self, access: Option<(String, Secret)>) -> Ticket {
        let Roster { keyring, cells, .. } = &self.roster;
        Ticket {
            groups: self.cell.groups,
            source: self.cell.source,
            public_key: bdisk_wire::block::public_key(&keyring.signing_seed.0),
            broadcast_key: keyring.broadcast_key.clone(),
            uplink: access.map(|(name, token)| UplinkAccess {
                address: self.cell.uplink,
                certificate_sha256: keyring.identity().sha256(),
                name,
                token,
            }),
            other_cells: cells
                .iter()
                .filter(|cell| cell.groups != self.cell.groups)
                .copied()
                .collect(),
        }
    }

    fn write_files(&mut self) -> Result<(), Error> {
        let admin = match self.known_admin() {
            Some(admin) => admin,
            None => self.new_admin()?,
        };
        write(&self.dir.admin_ticket(), &self.ticket(Some(admin)))?;
        write(&self.dir.listen_ticket(), &self.ticket(None))
    }

    /// The keyring has no tokens, so after a restart only the file does.
    fn known_admin(&self) -> Option<(String, Secret)> {
        let on_file = Ticket::load(&self.dir.admin_ticket()).ok().and_then(|ticket| ticket.uplink);
        on_file.map(|access| access.token).into_iter().chain(self.issued_admin.clone()).find_map(
            |token| {
                let grant = self.roster.keyring.find(&token).filter(|grant| grant.info.admin)?;
                Some((grant.info.name.clone(), token))
            },
        )
    }

    /// Earlier admin tickets stay valid: the file may have been moved somewhere safer.
    fn new_admin(&mut self) -> Result<(String, Secret), Error> {
        let Ok(admin) = self.change(|keyring| {
            let mut names =
                std::iter::once("admin".into()).chain((2..).map(|n| format!("admin-{n}")));
            let name: String = names.find(|name| !keyring.has(name)).expect("the names never end");
            let write = vec![String::new()];
            let info = TicketInfo { name: name.clone(), admin: true, write, lease: false };
            Ok::<_, Infallible>((name, keyring.grant(info)))
        })?;
        self.issued_admin = Some(admin.1.clone());
        Ok(admin)
    }
}

/// Leaves a file that is current alone, so that a server starts on a full disk if its store does.
fn write(path: &Path, ticket: &Ticket) -> Result<(), Error> {
    if Ticket::load(path).is_ok_and(|old| old == *ticket) {
        return Ok(());
    }
    bdisk_net::write_secret(path, ticket.to_toml().as_bytes()).map_err(Error::cannot("write", path))
}

fn invalid(cause: &str) -> Refusal {
    RefusalKind::Invalid.because(cause)
}

fn failed(error: Error) -> Refusal {
    RefusalKind::Failed.because(error)
}
