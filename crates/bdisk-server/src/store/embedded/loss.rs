//! What damage has cost.

use std::fmt::{self, Display};

use serde::Serialize;

/// Something that a damaged store no longer has.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Loss {
    /// The commits with these report numbers, each as a whole.
    Reports {
        /// The first of them.
        first: u64,
        /// The last of them.
        last: u64,
    },
    /// Any commits that came after the last one that can be read. Nothing says whether there were some.
    ReportsAfter {
        /// The number of that one.
        report: u64,
    },
    /// Any of the writes to a range of keys, which are escaped as for a terminal.
    Keys {
        /// Where the range starts, if not at the lowest key.
        from: Option<String>,
        /// Where it ends, if not at the highest key.
        to: Option<String>,
    },
}

impl Loss {
    pub(super) const ANY_KEY: Self = Self::Keys { from: None, to: None };
}

impl Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reports { first, last } if first == last => {
                write!(f, "the commit of report {first} is lost")
            }
            Self::Reports { first, last } => {
                write!(f, "the commits of reports {first} to {last} are lost")
            }
            Self::ReportsAfter { report } => {
                write!(f, "if there were commits after report {report}, they are lost")
            }
            Self::Keys { from, to } => {
                write!(f, "any key")?;
                from.iter().try_for_each(|from| write!(f, " from {from}"))?;
                to.iter().try_for_each(|to| write!(f, " up to {to}"))?;
                write!(f, " may be missing, have an earlier value, or be back after its deletion")
            }
        }
    }
}
