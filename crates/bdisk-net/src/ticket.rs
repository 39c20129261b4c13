//! The file that an agent needs: where to listen, whom to trust, and what it may do.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::secret::hex32;
use crate::{Error, Groups, Secret};

/// Version 2 added other cells. A ticket without any is written as version 1, which every agent reads.
const VERSION: u32 = 2;
const MAX_FILE_BYTES: u64 = 256 << 10;
/// The most cells that a ticket lists.
pub const MAX_CELLS: usize = 256;

/// Everything that an agent needs to know of its server. `Debug` shows no secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Ticket {
    /// Where the server broadcasts.
    pub groups: Groups,
    /// The server's address on its network, from which an agent chooses its interface.
    /// `None` if the broadcast does not leave the server's host.
    pub source: Option<IpAddr>,
    /// The Ed25519 key that signs the broadcast.
    pub public_key: [u8; 32],
    /// The key that opens an encrypted broadcast.
    pub broadcast_key: BroadcastKey,
    /// `None` if the holder can only listen.
    pub uplink: Option<UplinkAccess>,
    /// Where else the same database is on the air.
    pub other_cells: Vec<Cell>,
}

/// Where agents find one server. Keys and tokens are the same at every cell of a database.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cell {
    /// As [`Ticket::groups`].
    #[serde(rename = "group", deserialize_with = "groups")]
    pub groups: Groups,
    /// As [`Ticket::source`].
    pub source: Option<IpAddr>,
    /// Where it accepts uplinks.
    pub uplink: SocketAddr,
}

/// The secret that all holders of a server's tickets share.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BroadcastKey {
    /// Rises each time that the key is rotated.
    pub generation: u32,
    /// The key itself.
    pub secret: Secret,
}

/// How to reach the uplink, and as whom.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UplinkAccess {
    /// Where the server listens.
    pub address: SocketAddr,
    /// The hash of the only certificate to accept there.
    #[serde(with = "hex32")]
    pub certificate_sha256: [u8; 32],
    /// The name under which the ticket was issued.
    pub name: String,
    /// The proof of that name.
    pub token: Secret,
}

/// The part that every version of the format has.
#[derive(Deserialize)]
struct Header {
    version: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    #[serde(rename = "version")]
    _version: u32,
    #[serde(deserialize_with = "groups")]
    group: Groups,
    source: Option<IpAddr>,
    #[serde(with = "hex32")]
    public_key: [u8; 32],
    broadcast_key: BroadcastKey,
    uplink: Option<UplinkAccess>,
    #[serde(default)]
    cell: Vec<Cell>,
}

/// Goes by way of an address, so that a secret pasted into this setting is not quoted in the error.
fn groups<'de, D: Deserializer<'de>>(input: D) -> Result<Groups, D::Error> {
    let reports = String::deserialize(input)?.trim().parse().map_err(|_| {
        de::Error::custom(format!("expected ADDRESS:PORT, such as \"{}\"", Groups::default()))
    })?;
    Groups::new(reports).map_err(de::Error::custom)
}

impl Ticket {
    /// Reads a ticket file. The error never shows a secret.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = bdisk_text::read_file(path, MAX_FILE_BYTES).map_err(|error| {
            Error::bad_input(format!(
                "{error}; `bdisk serve` writes tickets into its data directory, and `bdisk ticket issue` makes more"
            ))
        })?;
        Self::decode(&text)
            .map_err(|error| Error::bad_input(format!("ticket {}", error.in_file(path))))
    }

    /// Reads the text of a ticket. The error never shows a secret.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::decode(text).map_err(|error| Error::bad_input(format!("bad ticket: {error}")))
    }

    fn decode(text: &str) -> Result<Self, bdisk_text::Error> {
        let text = text.trim_start_matches('\u{feff}');
        let problem = match bdisk_text::parse_toml::<Header>(text)?.version {
            Some(1..=VERSION) => {
                let Body { group: groups, source, public_key, broadcast_key, uplink, cell, .. } =
                    bdisk_text::parse_toml(text)?;
                if cell.len() < MAX_CELLS {
                    let other_cells = cell;
                    return Ok(Self {
                        groups,
                        source,
                        public_key,
                        broadcast_key,
                        uplink,
                        other_cells,
                    });
                }
                format!("it lists more than {MAX_CELLS} cells; remove some")
            }
            Some(newer) if newer > VERSION => {
                format!(
                    "its version is {newer}, and this bdisk reads up to version {VERSION}; upgrade bdisk"
                )
            }
            _ => {
                "it lacks `version = 1`, so it is not a whole ticket; copy it from the server again"
                    .into()
            }
        };
        Err(bdisk_text::Error::new(problem))
    }

    /// The ticket for its first cell alone.
    pub fn first_cell(&self) -> Self {
        Self { other_cells: Vec::new(), ..self.clone() }
    }

    /// A ticket for each of its cells alone, in its order.
    pub fn cells(&self) -> Vec<Self> {
        let first = self.first_cell();
        let others = self.other_cells.iter().map(|cell| Self {
            groups: cell.groups,
            source: cell.source,
            uplink: first.uplink.clone().map(|own| UplinkAccess { address: cell.uplink, ..own }),
            ..first.clone()
        });
        [first.clone()].into_iter().chain(others).collect()
    }

    /// The text of the ticket, secrets included, with comments for its holder.
    pub fn to_toml(&self) -> String {
        let Self { groups, source, public_key, broadcast_key, uplink, other_cells } = self;
        let version = if other_cells.is_empty() { 1 } else { VERSION };
        let power = match uplink {
            Some(_) => "read the database and use the uplink under the name below",
            None => "read the database, but not change it",
        };
        let source = match source {
            Some(ip) => format!(
                "# The server's address, from which an agent chooses its interface.\nsource = \"{ip}\""
            ),
            None => "# There is no `source`: the broadcast stays on the server's host.".to_owned(),
        };
        let mut text = format!(
            r#"# A bdisk ticket. Keep it private: whoever holds it can
# {power}.
version = {version}

# Reports are aired here, and pages at the next address.
group = "{groups}"
{source}
# Only what this key has signed is believed.
public_key = "{public_key}"

# Opens an encrypted broadcast.
[broadcast_key]
generation = {generation}
secret = "{secret}"
"#,
            public_key = hex::encode(public_key),
            generation = broadcast_key.generation,
            secret = hex::encode(broadcast_key.secret.0),
        );
        if let Some(UplinkAccess { address, certificate_sha256, name, token }) = uplink {
            text += &format!(
                r#"
# The connection for commits, pulls and repairs.
[uplink]
address = "{address}"
certificate_sha256 = "{certificate_sha256}"
name = {name}
token = "{token}"
"#,
                certificate_sha256 = hex::encode(certificate_sha256),
                name = toml::Value::from(name.as_str()),
                token = hex::encode(token.0),
            );
        }
        if !other_cells.is_empty() {
            text +=
                "\n# Other cells, which an agent moves to when its own fails or is out of range.";
        }
        for Cell { groups, source, uplink } in other_cells {
            let source = source.map(|ip| format!("source = \"{ip}\"\n")).unwrap_or_default();
            text += &format!("\n[[cell]]\ngroup = \"{groups}\"\n{source}uplink = \"{uplink}\"\n");
        }
        text
    }
}
