//! The server's keys, and what each ticket may do.

use std::collections::BTreeSet;

use bdisk_net::tls::Identity;
use bdisk_net::{BroadcastKey, Cell, Secret};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// The version of the whole data directory.
const VERSION: u32 = 1;

/// What a ticket is called and what it may do. Every ticket may read everything: the broadcast is one for all.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TicketInfo {
    /// Its name.
    pub name: String,
    /// Whether it may manage tickets and take backups.
    pub admin: bool,
    /// The prefixes that it may write.
    pub write: Vec<String>,
    /// Whether it may take leases although it is no admin ticket.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lease: bool,
}

impl TicketInfo {
    pub(crate) fn may_write(&self, key: &[u8]) -> bool {
        self.write.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    #[serde(flatten)]
    pub(crate) info: TicketInfo,
    /// A token is 256 random bits, so a plain hash keeps it from whoever reads this file.
    #[serde(with = "hex")]
    pub(crate) token_sha256: [u8; 32],
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Keyring {
    version: u32,
    pub(crate) signing_seed: Secret,
    #[serde(with = "hex")]
    certificate: Vec<u8>,
    #[serde(with = "hex")]
    certificate_key: Vec<u8>,
    pub(crate) broadcast_key: BroadcastKey,
    #[serde(default, rename = "ticket")]
    pub(crate) grants: Vec<Grant>,
}

/// What tickets are made from.
#[derive(Clone)]
pub(crate) struct Roster {
    /// Grows with every change.
    pub(crate) version: u64,
    pub(crate) keyring: Keyring,
    pub(crate) cells: Vec<Cell>,
}

impl Keyring {
    pub(crate) fn generate() -> Result<Self, bdisk_net::Error> {
        let Identity { certificate, private_key } = Identity::generate()?;
        Ok(Self {
            version: VERSION,
            signing_seed: Secret::random(),
            certificate,
            certificate_key: private_key,
            broadcast_key: BroadcastKey { generation: 1, secret: Secret::random() },
            grants: Vec::new(),
        })
    }

    pub(crate) fn parse(text: &str) -> Result<Self, bdisk_text::Error> {
        #[derive(Deserialize)]
        struct AnyVersion {
            version: u32,
        }

        match bdisk_text::parse_toml::<AnyVersion>(text)?.version {
            VERSION => bdisk_text::parse_toml(text),
            other => Err(bdisk_text::Error::new(format!(
                "the data directory has version {other}, and this bdisk reads only version {VERSION}; upgrade bdisk"
            ))),
        }
    }

    pub(crate) fn to_toml(&self) -> String {
        let body = toml::to_string(self).expect("every field has a form in TOML");
        format!("# The keys of a bdisk server. Keep this file secret, and do not edit it.\n{body}")
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity {
            certificate: self.certificate.clone(),
            private_key: self.certificate_key.clone(),
        }
    }

    /// Adds a ticket, and returns its token.
    pub(crate) fn grant(&mut self, info: TicketInfo) -> Secret {
        let token = Secret::random();
        self.grants.push(Grant { info, token_sha256: sha256(&token) });
        token
    }

    /// Hashes are compared, so the time that this takes tells nothing about a token.
    pub(crate) fn find(&self, token: &Secret) -> Option<&Grant> {
        let hash = sha256(token);
        self.grants.iter().find(|grant| grant.token_sha256 == hash)
    }

    pub(crate) fn names(&self) -> BTreeSet<String> {
        self.grants.iter().map(|grant| grant.info.name.clone()).collect()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.grants.iter().any(|grant| grant.info.name == name)
    }
}

fn sha256(token: &Secret) -> [u8; 32] {
    *digest(&SHA256, &token.0).as_ref().first_chunk().expect("SHA-256 has 32 bytes")
}
