//! Issuing and revoking tickets, and keeping the two in the data directory current.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use bdisk_net::{BroadcastKey, Groups, Secret, Ticket, UplinkAccess};
use bdisk_wire::limits;
use bdisk_wire::uplink::{Refusal, RefusalKind};

use crate::data_dir::DataDir;
use crate::keyring::Keyring;
use crate::{Error, TicketInfo};

const MAX_TICKETS: usize = 10_000;
const MAX_PREFIXES: usize = 16;
const MAX_NAME_BYTES: usize = 64;

/// Where agents find this server.
#[derive(Clone, Copy)]
pub(crate) struct Whereabouts {
    pub(crate) groups: Groups,
    pub(crate) source: Option<IpAddr>,
    pub(crate) uplink: SocketAddr,
}

/// The keyring and its file. A change is on the disk before it takes effect. Its methods block.
pub(crate) struct Tickets {
    dir: DataDir,
    keyring: Keyring,
    whereabouts: Whereabouts,
}

impl Tickets {
    pub(crate) fn new(
        dir: DataDir,
        keyring: Keyring,
        whereabouts: Whereabouts,
    ) -> Result<Self, Error> {
        let mut tickets = Self { dir, keyring, whereabouts };
        tickets.write_files()?;
        Ok(tickets)
    }

    pub(crate) fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// Returns the new ticket's file.
    pub(crate) fn issue(
        &mut self,
        name: String,
        write: Vec<String>,
        lease: bool,
    ) -> Result<String, Refusal> {
        let invalid = |cause: &str| Err(RefusalKind::Invalid.because(cause));
        let is_plain = |c: char| c.is_alphanumeric() || "-_.@".contains(c);
        if name.is_empty() || name.len() > MAX_NAME_BYTES || !name.chars().all(is_plain) {
            return invalid("a ticket's name is up to 64 letters, digits and the signs - _ . @");
        }
        if self.keyring.has(&name) {
            return invalid(&format!(
                "there is a ticket named {name}; revoke it, or choose another name"
            ));
        }
        if write.len() > MAX_PREFIXES || write.iter().any(|p| p.len() > limits::KEY_BYTES) {
            return invalid("a ticket may write up to 16 prefixes of up to 1 KiB");
        }
        if self.keyring.grants.len() >= MAX_TICKETS {
            return invalid("there are 10,000 tickets, which is the limit; revoke some");
        }
        let info = TicketInfo { name: name.clone(), admin: false, write, lease };
        let token = self.change(|keyring| keyring.grant(info)).map_err(failed)?;
        Ok(self.ticket(Some((name, token))).to_toml())
    }

    /// If that was the ticket in `admin.ticket`, a new one takes its place.
    pub(crate) fn revoke(&mut self, name: &str) -> Result<(), Refusal> {
        if !self.keyring.has(name) {
            let name = bdisk_text::escape(name.as_bytes());
            let cause = format!("there is no ticket named {name}; see `bdisk ticket list`");
            return Err(RefusalKind::Invalid.because(cause));
        }
        self.change(|keyring| keyring.grants.retain(|grant| grant.info.name != name))
            .and_then(|()| self.write_files())
            .map_err(failed)
    }

    pub(crate) fn rotate_key(&mut self) -> Result<(), Refusal> {
        let generation = self.keyring.broadcast_key.generation.checked_add(1).unwrap_or(1);
        let key = BroadcastKey { generation, secret: Secret::random() };
        self.change(|keyring| keyring.broadcast_key = key)
            .and_then(|()| self.write_files())
            .map_err(failed)
    }

    fn change<R>(&mut self, change: impl FnOnce(&mut Keyring) -> R) -> Result<R, Error> {
        let mut keyring = self.keyring.clone();
        let result = change(&mut keyring);
        self.dir.save(&keyring)?;
        self.keyring = keyring;
        Ok(result)
    }

    fn ticket(&self, access: Option<(String, Secret)>) -> Ticket {
        Ticket {
            groups: self.whereabouts.groups,
            source: self.whereabouts.source,
            public_key: bdisk_wire::block::public_key(&self.keyring.signing_seed.0),
            broadcast_key: self.keyring.broadcast_key.clone(),
            uplink: access.map(|(name, token)| UplinkAccess {
                address: self.whereabouts.uplink,
                certificate_sha256: self.keyring.identity().sha256(),
                name,
                token,
            }),
            other_cells: Vec::new(),
        }
    }

    fn write_files(&mut self) -> Result<(), Error> {
        let admin = match self.admin_on_file() {
            Some(admin) => admin,
            None => self.new_admin()?,
        };
        write(&self.dir.admin_ticket(), &self.ticket(Some(admin)))?;
        write(&self.dir.listen_ticket(), &self.ticket(None))
    }

    /// Only the file has the token, so that is where it is read from.
    fn admin_on_file(&self) -> Option<(String, Secret)> {
        let token = Ticket::load(&self.dir.admin_ticket()).ok()?.uplink?.token;
        let grant = self.keyring.find(&token).filter(|grant| grant.info.admin)?;
        Some((grant.info.name.clone(), token))
    }

    /// Earlier admin tickets stay valid: the file may have been moved somewhere safer.
    fn new_admin(&mut self) -> Result<(String, Secret), Error> {
        let mut names = std::iter::once("admin".into()).chain((2..).map(|n| format!("admin-{n}")));
        let name: String = names.find(|name| !self.keyring.has(name)).expect("the names never end");
        let info = TicketInfo {
            name: name.clone(),
            admin: true,
            write: vec![String::new()],
            lease: false,
        };
        Ok((name, self.change(|keyring| keyring.grant(info))?))
    }
}

/// Leaves a file that is current alone, so that a server starts on a full disk if its store does.
fn write(path: &Path, ticket: &Ticket) -> Result<(), Error> {
    if Ticket::load(path).is_ok_and(|old| old == *ticket) {
        return Ok(());
    }
    bdisk_net::write_secret(path, ticket.to_toml().as_bytes()).map_err(Error::cannot("write", path))
}

fn failed(error: Error) -> Refusal {
    RefusalKind::Failed.because(error)
}
