//! What was on the air: a [`Decoder`] turns shards into [`Event`]s, and each view takes what it needs of those.

mod decoder;
mod history;
mod lane;
mod summary;

pub use decoder::{Decoder, Event, Gaps};
pub use history::{History, KeyVersion, Source};
pub use lane::LaneSummary;
pub use summary::{Cycles, DiskSummary, Summarizer, Summary};
