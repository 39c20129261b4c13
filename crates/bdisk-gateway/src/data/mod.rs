//! Commands on the data, as transactions of the agent.

mod cursors;
mod database;
mod decimal;
mod failure;
mod job;
mod listing;
mod store;
mod strings;
mod writer;

pub(crate) use self::database::Database;
pub(crate) use self::job::{Call, Job};
pub(crate) use self::strings::plain;
pub(crate) use self::writer::{Receipt, Writer};
