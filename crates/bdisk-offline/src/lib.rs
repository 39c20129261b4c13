//! Work on a bdisk database while offline, and have the work adjusted and committed later.
//!
//! A [`Workspace`] is a directory with a hoard of keys and a queue of transactions. A [`Transaction`] is made of
//! [`Step`]s, each a [Rhai](https://rhai.rs) script with a criterion for its result. At the next
//! [`sync`](Workspace::sync) the server runs again the steps whose reads have changed, and commits if every
//! criterion still holds.
//!
//! ```no_run
//! use bdisk_agent::{Agent, Ticket};
//! use bdisk_offline::{Step, Transaction, Workspace};
//!
//! # async fn example() -> bdisk_agent::Result<()> {
//! let agent = Agent::builder(Ticket::load("broker.ticket")?).connect().await?;
//! let mut workspace = Workspace::open("workspace")?;
//! workspace.hoard(&agent, ["price/"]).await?;
//!
//! // Away from the network.
//! let script = r#"let price = parse_float(get("price/acme")); put("order/1", price); price"#;
//! let buy = Step::new("buy", script).accept("result <= tentative * 1.01");
//! workspace.run(Transaction::new().step(buy))?;
//!
//! // Back again.
//! for outcome in workspace.sync(&agent).await? {
//!     println!("{outcome}");
//! }
//! # Ok(())
//! # }
//! ```

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

mod directory;
mod uplink;
mod workspace;

pub use bdisk_offline_core::{
    Lease, LeaseMode, LeaseOutcome, Outcome, State, Status, Step, StepOutcome, Transaction,
};
pub use workspace::Workspace;
