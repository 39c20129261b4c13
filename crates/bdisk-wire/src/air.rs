//! What the server broadcasts.

use serde::{Deserialize, Deserializer, Serialize};

use crate::codec::{self, Malformed};
use crate::{Blob, CommitId, KeyRange, Lineage, Position, Span, Time, Timestamp};

/// One message on the air: a byte for its kind, then its fields.
#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    /// Kind 1.
    Report(Report),
    /// Kind 2.
    Page(Page),
    /// Kind 3.
    Value(Value),
    /// Kind 4.
    Notice(Notice),
    /// Kind 5.
    Intervals(Intervals),
    /// Kind 6.
    Window(Window),
}

impl Message {
    /// The bytes of this message.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Report(report) => codec::encode_after(&[1], report),
            Self::Page(page) => page.encode(),
            Self::Value(value) => codec::encode_after(&[3], value),
            Self::Notice(notice) => codec::encode_after(&[4], notice),
            Self::Intervals(intervals) => codec::encode_after(&[5], intervals),
            Self::Window(window) => codec::encode_after(&[6], window),
        }
    }

    /// Reads a message; `None` for a kind that a later version added.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        let (kind, fields) = bytes.split_first().ok_or(Malformed)?;
        Ok(Some(match kind {
            1 => {
                let report: Report = codec::decode(fields)?;
                if report.commits.len() as u64 > report.stamp.position.0 {
                    return Err(Malformed);
                }
                Self::Report(report)
            }
            2 => {
                let page: Page = codec::decode(fields)?;
                if !page.rows.is_sorted_by(|a, b| a.key < b.key) {
                    return Err(Malformed);
                }
                Self::Page(page)
            }
            3 => Self::Value(codec::decode(fields)?),
            4 => Self::Notice(codec::decode(fields)?),
            5 => Self::Intervals(codec::decode(fields)?),
            6 => Self::Window(codec::decode(fields)?),
            _ => return Ok(None),
        }))
    }
}

/// The state of the database that a report leads to, or that a page is current as of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The number of the report.
    pub position: Position,
    /// Every commit after `position` is dated above this.
    pub seal: Timestamp,
    /// At this time on the server's clock, no commit after `position` had been acknowledged.
    pub time: Time,
    /// How much older than `time` a snapshot at the seal is, in microseconds.
    pub seal_age_us: u64,
    /// The server can still repeat the reports after this position, and no others.
    pub kept_after: Position,
}

/// Validation information. One with no commits is a heartbeat, which nobody needs to recover.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The state after these commits.
    pub stamp: Stamp,
    /// The Accepted set, in commit order. The last is at `stamp.position`.
    pub commits: Vec<ReportedCommit>,
    /// The Rejected set.
    pub rejected: Vec<CommitId>,
    /// The history that this run belongs to. Every heartbeat has it, and some reports.
    #[serde(deserialize_with = "lineage_or_default")]
    pub lineage: Option<Lineage>,
}

/// A server that records no terms leaves the field out, which must not look like a report that merely omits them.
fn lineage_or_default<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Lineage>, D::Error> {
    Ok(Option::deserialize(field).unwrap_or_else(|_| Some(Lineage::default())))
}

impl Report {
    /// The number of the report before this one.
    pub fn previous(&self) -> Position {
        Position(self.stamp.position.0 - self.commits.len() as u64)
    }
}

/// An accepted transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReportedCommit {
    /// The id that its agent chose.
    pub id: CommitId,
    /// The RTS of what it read and the WTS of what it wrote.
    pub timestamp: Timestamp,
    /// What it read and did not write.
    pub reads: Vec<Span>,
    /// What it wrote, in key order.
    pub writes: Vec<Written>,
    /// Where it stands in serial order, under a protocol whose timestamps do not say.
    pub precedes: Precedes,
}

/// Earlier commits that a new one is ordered before: they keep their order and move behind it.
///
/// It is a bitmap. Bit 0 of the first byte is the commit just before the new one, bit 1 the one before that.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Precedes(Blob);

impl Precedes {
    /// Whether it holds the commit this many positions back.
    pub fn contains(&self, distance: u64) -> bool {
        let Some(bit) = distance.checked_sub(1) else { return false };
        let byte = usize::try_from(bit / 8).ok().and_then(|index| self.0.get(index));
        byte.is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
    }

    /// It holds no commit further back than this.
    pub fn reach(&self) -> u64 {
        8 * self.0.len() as u64
    }

    /// The length of the bitmap.
    pub fn bytes(&self) -> usize {
        self.0.len()
    }
}

/// From distances, which start at 1.
impl FromIterator<usize> for Precedes {
    fn from_iter<I: IntoIterator<Item = usize>>(distances: I) -> Self {
        let mut bitmap = Vec::new();
        for bit in distances.into_iter().map(|distance| distance - 1) {
            bitmap.resize(bitmap.len().max(bit / 8 + 1), 0);
            bitmap[bit / 8] |= 1 << (bit % 8);
        }
        Self(bitmap.into())
    }
}

/// One write of an accepted transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Written {
    /// The key.
    pub key: Blob,
    /// The WTS that this write replaced, or zero if the key was absent. For whoever read that version, this
    /// write's timestamp is FWTS.
    pub previous: Timestamp,
    /// What the key holds now.
    pub content: Content,
}

/// What a version of a key holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Content {
    /// The key is absent.
    Absent,
    /// The key has this value.
    Value(Blob),
    /// The key has a value that travels in another message. In a report, this is an invalidation.
    Elsewhere,
}

impl Content {
    /// The value, if it is here.
    pub fn value(&self) -> Option<&Blob> {
        match self {
            Self::Value(value) => Some(value),
            Self::Absent | Self::Elsewhere => None,
        }
    }
}

/// A self-contained piece of the data. The server cuts one from borrowed bytes, as a `Page<&Blob>`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Page<B = Blob> {
    /// What the page is current as of.
    pub stamp: Stamp,
    /// The disk's place in the schedule.
    pub disk: u8,
    /// The disk's speed, which tells a cache how soon the page comes round again.
    pub speed: u16,
    /// If present, every key in this range that is not among the rows is absent.
    pub range: Option<KeyRange>,
    /// The write timestamp of absence: no key was deleted later than this.
    pub deleted: Timestamp,
    /// The keys, in order.
    pub rows: Vec<Row<B>>,
}

impl<B: Serialize> Page<B> {
    /// The bytes of this page as a [`Message`].
    pub fn encode(&self) -> Vec<u8> {
        codec::encode_after(&[2], self)
    }
}

impl Page<&Blob> {
    /// The same page, owning its bytes.
    pub fn cloned(self) -> Page {
        let Self { stamp, disk, speed, range, deleted, rows } = self;
        let row = |row: Row<&Blob>| Row {
            key: row.key.clone(),
            version: row.version,
            value: row.value.cloned(),
        };
        Page { stamp, disk, speed, range, deleted, rows: rows.into_iter().map(row).collect() }
    }
}

/// One key of a page.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row<B = Blob> {
    /// The key.
    pub key: B,
    /// Its WTS.
    pub version: Timestamp,
    /// Its value; `None` where the page only names a key, which is large or on a faster disk.
    pub value: Option<B>,
}

impl<B: AsRef<[u8]>> Row<B> {
    /// The bytes that this row takes in a page.
    pub fn encoded_len(&self) -> usize {
        let varint = |n: u64| (n | 1).ilog2() as usize / 7 + 1;
        let blob = |bytes: &B| varint(bytes.as_ref().len() as u64) + bytes.as_ref().len();
        blob(&self.key) + varint(self.version.0) + 1 + self.value.as_ref().map_or(0, blob)
    }
}

/// A value too large for the report or page that named it.
///
/// It has no stamp, so that its bytes are the same at every airing and pieces from several airings add up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Value {
    /// The key.
    pub key: Blob,
    /// The WTS of this value.
    pub version: Timestamp,
    /// The value.
    pub value: Blob,
}

/// One part of a catch-up window: what has changed lately in a range of keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    /// The report that it is as of.
    pub position: Position,
    /// Every key in `range` that was last written or deleted after this timestamp is among the rows.
    pub since: Timestamp,
    /// The parts of one window cover all keys.
    pub range: KeyRange,
    /// The keys, in order.
    pub rows: Vec<Changed>,
}

/// One key of a [`Window`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Changed {
    /// The key.
    pub key: Blob,
    /// The timestamp of its last write.
    pub version: Timestamp,
    /// Its value; `None` if it was deleted.
    pub value: Option<Blob>,
}

/// How long each group may be silent while all is well. Only a slow schedule airs this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intervals {
    /// The longest silence on the report group, in microseconds.
    pub heartbeat_us: u64,
    /// The shortest cycle, in microseconds. A small database leaves the page group silent for this long.
    pub min_cycle_us: u64,
}

/// What is on the air, for people and their tools. Agents do not depend on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    /// The rate of the broadcast.
    pub rate_bps: u64,
    /// Cycles since the server started.
    pub cycles: u64,
    /// How long the last cycle took, in microseconds; zero before the first has ended.
    pub cycle_us: u64,
    /// The disks, in the order of the schedule.
    pub disks: Vec<DiskNotice>,
}

/// One disk of a [`Notice`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskNotice {
    /// Its name in the schedule.
    pub name: String,
    /// Turns a cycle.
    pub speed: u32,
    /// How many keys it holds.
    pub keys: u64,
    /// Turns since the schedule was loaded.
    pub turns: u64,
    /// Bytes of pages aired since the schedule was loaded.
    pub aired_bytes: u64,
}
