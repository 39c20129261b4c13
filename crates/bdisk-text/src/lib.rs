//! Text files and quantities as people write them: encodings, TOML settings, units.
//!
//! Internal to bdisk: the API may change in any release.

mod charset;
mod encoding;
mod error;
mod escape;
mod settings;
pub mod units;

pub use charset::Encoding;
pub use encoding::{Decoded, decode, decode_with, read_bytes, read_file};
pub use error::Error;
pub use escape::escape;
pub use settings::{nearest, parse_toml};
