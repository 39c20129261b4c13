//! The `[[disk]]` tables of a schedule, and which of them a key belongs to.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use bdisk_text::Error;
use serde::Deserialize;
use toml::Spanned;

use crate::setting::{Setting, Source, positive_duration, whole_number};

/// The most disks in a schedule, the catch-all included.
pub const MAX_DISKS: usize = 64;
/// The highest relative speed of a disk.
pub const MAX_SPEED: u32 = 1024;
/// The database's limit on a key: nothing longer could ever match.
pub(crate) const MAX_KEY_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 64;
const MAX_ADAPTIVE_KEYS: usize = 1_000_000;

/// A set of keys aired at one relative speed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Disk {
    /// Unique in its schedule.
    pub name: String,
    /// Turns a cycle, from 1 to [`MAX_SPEED`].
    pub speed: u32,
    /// Set on the disk whose keys the server chooses as it runs.
    pub adaptive: Option<Adaptive>,
    /// The prefixes that it holds, unless another disk has a longer match.
    pub prefixes: Vec<String>,
    /// The keys that it lists.
    pub keys: Vec<String>,
}

/// The bounds of a disk that airs recently invalidated or pulled keys, besides their home disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adaptive {
    /// The most keys that it holds.
    pub keys: usize,
    /// How long a key stays on it.
    pub linger: Duration,
}

impl Default for Adaptive {
    fn default() -> Self {
        Self { keys: 1000, linger: Duration::from_secs(10) }
    }
}

impl Disk {
    fn named(name: String) -> Self {
        Self { name, speed: 1, adaptive: None, prefixes: Vec::new(), keys: Vec::new() }
    }

    /// Whether this disk holds every key that no other one claims.
    pub fn is_catch_all(&self) -> bool {
        self.adaptive.is_none() && self.prefixes.is_empty() && self.keys.is_empty()
    }
}

/// One `[[disk]]` as the file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DiskTable {
    name: Option<Spanned<String>>,
    speed: Option<Setting>,
    prefixes: Option<Vec<Spanned<String>>>,
    keys: Option<Vec<Spanned<String>>>,
    #[serde(default)]
    adaptive: bool,
    adaptive_keys: Option<Setting>,
    adaptive_linger: Option<Setting>,
}

/// From a listed key or prefix to the index of its disk.
type Claims = HashMap<Box<[u8]>, usize>;

/// The disks of a schedule, indexed by key. Exactly one is the catch-all.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Disks {
    disks: Vec<Disk>,
    keys: Claims,
    prefixes: Claims,
    /// The only lengths worth looking up in `prefixes`.
    prefix_lengths: BTreeSet<usize>,
    catch_all: usize,
}

impl Disks {
    pub(crate) fn flat() -> Self {
        Self { disks: vec![Disk::named("all".to_owned())], ..Self::default() }
    }

    pub(crate) fn read(source: Source, tables: Vec<Spanned<DiskTable>>) -> Result<Self, Error> {
        let mut this = Self::default();
        for table in &tables {
            this.add(source, table)?;
        }
        let catch_all = this.disks.iter().position(Disk::is_catch_all);
        this.catch_all = catch_all.unwrap_or(this.disks.len());
        if catch_all.is_none() {
            if let Some(last) = tables.get(MAX_DISKS - 1) {
                return Err(too_many(source, last));
            }
            let mut name = "rest".to_owned();
            while this.has_name(&name) {
                name.push('+');
            }
            this.disks.push(Disk::named(name));
        }
        Ok(this)
    }

    pub(crate) fn all(&self) -> &[Disk] {
        &self.disks
    }

    pub(crate) fn home_of(&self, key: &[u8]) -> usize {
        let by_prefix = || {
            let mut longest_first = self.prefix_lengths.range(..=key.len()).rev();
            longest_first.find_map(|&length| self.prefixes.get(&key[..length]))
        };
        self.keys.get(key).or_else(by_prefix).copied().unwrap_or(self.catch_all)
    }

    pub(crate) fn slowest(&self) -> usize {
        (0..self.disks.len())
            .filter(|&index| self.disks[index].adaptive.is_none())
            .min_by_key(|&index| (self.disks[index].speed, index != self.catch_all))
            .unwrap_or(self.catch_all)
    }

    fn has_name(&self, name: &str) -> bool {
        self.disks.iter().any(|disk| disk.name == name)
    }

    fn add(&mut self, source: Source, spanned: &Spanned<DiskTable>) -> Result<(), Error> {
        if self.disks.len() == MAX_DISKS {
            return Err(too_many(source, spanned));
        }
        let table = spanned.get_ref();
        let mut disk = Disk::named(self.name(source, spanned)?);
        source.set(&mut disk.speed, "speed", &table.speed, |n| whole_number(n, 1..=MAX_SPEED))?;
        disk.adaptive = adaptive(source, table)?;
        disk.keys = claim(source, "key", &table.keys, &mut self.keys, &self.disks)?;
        disk.prefixes = claim(source, "prefix", &table.prefixes, &mut self.prefixes, &self.disks)?;
        self.prefix_lengths.extend(disk.prefixes.iter().map(String::len));

        let has_lists = table.keys.is_some() || table.prefixes.is_some();
        if let Some(problem) = self.conflict(&disk, has_lists) {
            return Err(source.error(spanned, format_args!("disk {:?} {problem}", disk.name)));
        }
        self.disks.push(disk);
        Ok(())
    }

    fn name(&self, source: Source, table: &Spanned<DiskTable>) -> Result<String, Error> {
        let numbered = || Spanned::new(table.span(), format!("disk-{}", self.disks.len() + 1));
        let spanned = table.get_ref().name.clone().unwrap_or_else(numbered);
        let name = spanned.get_ref();
        let problem = if self.has_name(name) {
            format!("two disks are named {name:?}; rename one")
        } else if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
            format!("`name`: use 1 to {MAX_NAME_BYTES} bytes, and no control characters")
        } else {
            return Ok(spanned.into_inner());
        };
        Err(source.error(&spanned, problem))
    }

    /// Why `disk` cannot have the role that it asks for.
    fn conflict(&self, disk: &Disk, has_lists: bool) -> Option<String> {
        if disk.adaptive.is_some() {
            if has_lists {
                return Some("is adaptive, so remove its `prefixes` and `keys`".to_owned());
            }
            let other = self.disks.iter().find(|other| other.adaptive.is_some())?;
            Some(format!("is adaptive, and so is {:?}; keep one", other.name))
        } else if disk.is_catch_all() {
            // A generated list that came out empty must not move the whole database.
            if has_lists {
                let advice = "fill them, or leave them out to make it hold everything else";
                return Some(format!("has only empty lists; {advice}"));
            }
            let other = self.disks.iter().find(|other| other.is_catch_all())?;
            Some(format!(
                "would hold everything else, as {:?} does; give one of them `prefixes` or `keys`",
                other.name
            ))
        } else {
            None
        }
    }
}

fn too_many(source: Source, table: &Spanned<DiskTable>) -> Error {
    let message = format_args!(
        "a schedule has at most {MAX_DISKS} disks, counting the one for everything else; \
         merge disks of similar speed"
    );
    source.error(table, message)
}

fn adaptive(source: Source, table: &DiskTable) -> Result<Option<Adaptive>, Error> {
    if !table.adaptive {
        return match table.adaptive_keys.as_ref().or(table.adaptive_linger.as_ref()) {
            Some(stray) => Err(source.error(stray, "this setting needs `adaptive = true`")),
            None => Ok(None),
        };
    }
    let Adaptive { mut keys, mut linger } = Adaptive::default();
    let count = |text: &str| whole_number(text, 1..=MAX_ADAPTIVE_KEYS);
    source.set(&mut keys, "adaptive_keys", &table.adaptive_keys, count)?;
    source.set(&mut linger, "adaptive_linger", &table.adaptive_linger, positive_duration)?;
    Ok(Some(Adaptive { keys, linger }))
}

/// Claims the keys or prefixes in `list` for the disk that follows the `earlier` ones.
fn claim(
    source: Source,
    what: &str,
    list: &Option<Vec<Spanned<String>>>,
    claims: &mut Claims,
    earlier: &[Disk],
) -> Result<Vec<String>, Error> {
    let list = list.as_deref().unwrap_or_default();
    claims.reserve(list.len());
    let claim_one = |spanned: &Spanned<String>| {
        let text = spanned.get_ref();
        let problem = match claims.entry(text.as_bytes().into()) {
            _ if text.is_empty() => {
                format!("this {what} is empty; a disk with no lists holds everything else")
            }
            _ if text.len() > MAX_KEY_BYTES => {
                format!("this {what} has {} bytes; a key has at most {MAX_KEY_BYTES}", text.len())
            }
            Entry::Occupied(claim) => {
                let owner = earlier.get(*claim.get());
                let place = owner.map_or("this disk".to_owned(), |d| format!("disk {:?}", d.name));
                format!("{what} {text:?} is already on {place}; list it once")
            }
            Entry::Vacant(claim) => {
                claim.insert(earlier.len());
                return Ok(text.clone());
            }
        };
        Err(source.error(spanned, problem))
    };
    list.iter().map(claim_one).collect()
}
