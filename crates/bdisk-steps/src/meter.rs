//! What the running script has handled.
//!
//! Rhai bounds each value, but neither their number nor the work of one operation. So every use of a variable and
//! every result of a function counts its size here. No function does more than sort or walk its arguments, which
//! were all counted, so this bounds both memory and time.

use std::cell::Cell;

use rhai::{Dynamic, EvalAltResult, Position};

use crate::value;

const HANDLED_BYTES: usize = 256 << 20;

pub(crate) type Fallible<T> = Result<T, Box<EvalAltResult>>;

thread_local! {
    /// A thread runs one script at a time.
    static HANDLED: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn reset() {
    HANDLED.set(0);
}

pub(crate) fn charge(value: &Dynamic) -> Fallible<()> {
    HANDLED.set(HANDLED.get() + value::weigh(value).map_err(halt)?);
    if HANDLED.get() > HANDLED_BYTES {
        return Err(halt("the script is past the memory limit: it has handled 256 MiB"));
    }
    Ok(())
}

/// Charges for a value that was just made.
pub(crate) fn made(value: impl Into<Dynamic>) -> Fallible<Dynamic> {
    let value = value.into();
    charge(&value).map(|()| value)
}

/// An error that `try` cannot catch.
pub(crate) fn halt(cause: impl ToString) -> Box<EvalAltResult> {
    EvalAltResult::ErrorTerminated(cause.to_string().into(), Position::NONE).into()
}
