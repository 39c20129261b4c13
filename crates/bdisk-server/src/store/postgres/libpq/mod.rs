//! Finding PostgreSQL and logging in by the rules of libpq, its own client, so that a URL means what it does to `psql`.

mod certificate;
mod connect;
mod password;
mod settings;
#[cfg(test)]
mod tests;
mod tls;
mod url;

pub(super) use self::connect::{Link, plain};
pub use self::url::StoreUrl;

/// What is wrong with a setting, in words that never hold a password.
type Problem = String;
