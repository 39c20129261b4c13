//! Rhai, with the database for its only effect and a bound on all that it can use.
//!
//! The engine starts empty and is given only packages that compute, so there is no clock, sleep, import or output.
//! Cargo features could cut it down too, but they would also cut down the Rhai of an application that embeds this.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use bdisk_text::escape;
use bdisk_wire::offline::{Cause, Script};
use bdisk_wire::{Blob, Span, limits};
use rhai::packages::{self, Package};
use rhai::{
    Array, Dynamic, Engine, EvalAltResult, ImmutableString, Map, Module, OptimizationLevel,
    Position, Scope,
};

use crate::view::View;
use crate::{SCAN_ROWS, Source, value};

const SCRIPT_BYTES: usize = 16 << 10;
const OPERATIONS: u64 = 1_000_000;
/// Rhai bounds each value, but neither their number nor the work of one operation. So every use of a variable and
/// every read counts its size against this.
const HANDLED_BYTES: usize = 256 << 20;
const TEXT_BYTES: usize = 2 * limits::VALUE_BYTES;
const VARIABLES: usize = 128;
/// These three fit into the 2 MiB stack of a thread, in an unoptimised build too.
const CALL_DEPTH: usize = 8;
const EXPRESSION_DEPTH: usize = 64;
const EXPRESSION_DEPTH_IN_FUNCTIONS: usize = 32;
const OPERATIONS_PER_LOOK: u64 = 1 << 10;
const MESSAGE_CHARS: usize = 400;

type Fallible<T> = Result<T, Box<EvalAltResult>>;

thread_local! {
    static LIBRARY: [Rc<Module>; 8] = [
        packages::ArithmeticPackage::new().as_shared_module(),
        packages::LogicPackage::new().as_shared_module(),
        packages::BasicMathPackage::new().as_shared_module(),
        packages::BasicIteratorPackage::new().as_shared_module(),
        packages::BasicStringPackage::new().as_shared_module(),
        packages::MoreStringPackage::new().as_shared_module(),
        packages::BasicArrayPackage::new().as_shared_module(),
        packages::BasicMapPackage::new().as_shared_module(),
    ];
}

/// Why a script gave no value.
pub(crate) struct Fault {
    pub(crate) cause: Cause,
    /// Counted from 1 within the script.
    pub(crate) line: Option<usize>,
    pub(crate) message: String,
}

impl From<String> for Fault {
    fn from(message: String) -> Self {
        Self { cause: Cause::Invalid, line: None, message }
    }
}

/// What the running script has used.
#[derive(Default)]
struct Meter {
    handled_bytes: Cell<usize>,
    may_use_database: Cell<bool>,
}

impl Meter {
    fn charge(&self, value: &Dynamic) -> Fallible<()> {
        self.handled_bytes.set(self.handled_bytes.get() + value::weigh(value).map_err(halt)?);
        if self.handled_bytes.get() > HANDLED_BYTES {
            return Err(halt("the script is past the memory limit: it has handled 256 MiB"));
        }
        Ok(())
    }

    fn check_access(&self) -> Fallible<()> {
        let cause = "a criterion cannot read or write; have the step return what it needs";
        if self.may_use_database.get() { Ok(()) } else { Err(halt(cause)) }
    }
}

pub(crate) struct Sandbox {
    engine: Engine,
    meter: Rc<Meter>,
}

impl Sandbox {
    pub(crate) fn new(source: Rc<dyn Source>, view: &Rc<RefCell<View>>) -> Self {
        let meter = Rc::new(Meter::default());
        let mut engine = Engine::new_raw();
        LIBRARY.with(|all| all.iter().for_each(|m| _ = engine.register_global_module(m.clone())));
        confine(&mut engine, &meter);
        engine.on_progress(move |operations| {
            let looks = operations.is_multiple_of(OPERATIONS_PER_LOOK);
            looks.then(|| source.interruption()).flatten().map(Dynamic::from)
        });
        offer_reads(&mut engine, &meter, view);
        offer_writes(&mut engine, &meter, view);
        offer_text(&mut engine, &meter);
        Self { engine, meter }
    }

    /// Runs a script with these constants.
    pub(crate) fn run(
        &self,
        script: &Script,
        constants: &[(&str, Dynamic)],
        may_use_database: bool,
    ) -> Result<Dynamic, Fault> {
        if script.text.len() > SCRIPT_BYTES {
            return Err("the script is past the limit of 16 KiB".to_owned().into());
        }
        self.meter.handled_bytes.set(0);
        self.meter.may_use_database.set(may_use_database);
        let mut scope = Scope::new();
        for (name, value) in constants {
            scope.push_constant_dynamic(*name, value.clone());
        }
        let run = AssertUnwindSafe(|| self.engine.eval_with_scope(&mut scope, &script.text));
        match catch_unwind(run) {
            Ok(result) => result.map_err(|error| fault(*error)),
            Err(_) => Err("the script engine failed on it".to_owned().into()),
        }
    }
}

fn confine(engine: &mut Engine, meter: &Rc<Meter>) {
    engine
        .set_optimization_level(OptimizationLevel::None)
        .set_strict_variables(true)
        .set_fail_on_invalid_map_property(true)
        .set_allow_anonymous_fn(false)
        .set_max_operations(OPERATIONS)
        .set_max_variables(VARIABLES)
        .set_max_call_levels(CALL_DEPTH)
        .set_max_expr_depths(EXPRESSION_DEPTH, EXPRESSION_DEPTH_IN_FUNCTIONS)
        .set_max_string_size(TEXT_BYTES)
        .set_max_array_size(SCAN_ROWS)
        .set_max_map_size(3 * SCAN_ROWS);
    // Each of these would reach code or values that the meter does not see.
    for word in ["eval", "import", "export", "Fn", "curry", "call", "this", "global"] {
        engine.disable_symbol(word);
    }
    let meter = meter.clone();
    #[expect(deprecated, reason = "Rhai marks its less stable hooks this way")]
    engine.on_var(move |name, _, context| {
        context.scope().get(name).map_or(Ok(()), |value| meter.charge(value))?;
        Ok(None)
    });
}

fn offer_reads(engine: &mut Engine, meter: &Rc<Meter>, view: &Rc<RefCell<View>>) {
    let (own_meter, own_view) = (meter.clone(), view.clone());
    engine.register_fn("get", move |key: &str| -> Fallible<Dynamic> {
        own_meter.check_access()?;
        let row = own_view.borrow_mut().read(Span::Key(key.into())).map_err(halt)?.pop_first();
        let value = row.map_or(Ok(Dynamic::UNIT), |(key, value)| text(&key, &value))?;
        own_meter.charge(&value).map(|()| value)
    });
    let (meter, view) = (meter.clone(), view.clone());
    engine.register_fn("scan", move |prefix: &str| -> Fallible<Array> {
        meter.check_access()?;
        let rows = view.borrow_mut().read(Span::Prefix(prefix.into())).map_err(halt)?;
        let rows = rows.iter().map(|(key, value)| {
            let fields = [("key".into(), text(key, key)?), ("value".into(), text(key, value)?)];
            let row = Map::from(fields).into();
            meter.charge(&row).map(|()| row)
        });
        rows.collect()
    });
}

fn offer_writes(engine: &mut Engine, meter: &Rc<Meter>, view: &Rc<RefCell<View>>) {
    let (meter, view) = (meter.clone(), view.clone());
    let write = move |key: &str, value: Option<&str>| -> Fallible<()> {
        meter.check_access()?;
        view.borrow_mut().write(key, value).map_err(halt)
    };
    let delete = write.clone();
    engine.register_fn("delete", move |key: &str| delete(key, None));
    engine.register_fn("put", move |key: &str, value: Dynamic| -> Fallible<()> {
        if value.is_unit() {
            return Err(halt("put needs a value, and got (); use delete to remove a key"));
        }
        let is_text = value.is_string() || value.is_char();
        let value =
            if is_text { value.to_string() } else { value::to_json(value).map_err(halt)? };
        write(key, Some(&value))
    });
}

fn offer_text(engine: &mut Engine, meter: &Rc<Meter>) {
    let meter = meter.clone();
    engine.register_fn("parse_json", move |text: &str| -> Fallible<Dynamic> {
        let value = value::from_json(text)?;
        meter.charge(&value).map(|()| value)
    });
    engine.register_fn("replace", replace);
    engine.register_fn("replace", |text: &mut ImmutableString, old: char, new: &str| {
        replace(text, &old.to_string(), new)
    });
}

/// Rhai's own builds the whole text before it checks the size, which can be the square of the limit.
fn replace(text: &mut ImmutableString, old: &str, new: &str) -> Fallible<()> {
    if text.matches(old).count().saturating_mul(new.len()) > TEXT_BYTES {
        return Err(EvalAltResult::ErrorDataTooLarge(String::new(), Position::NONE).into());
    }
    *text = text.replace(old, new).into();
    Ok(())
}

fn text(key: &Blob, bytes: &Blob) -> Fallible<Dynamic> {
    let binary =
        |_| halt(format!("{} is not UTF-8 text, which is all that steps read", escape(key)));
    str::from_utf8(bytes).map(|text| text.into()).map_err(binary)
}

/// An error that `try` cannot catch.
fn halt(cause: impl ToString) -> Box<EvalAltResult> {
    EvalAltResult::ErrorTerminated(cause.to_string().into(), Position::NONE).into()
}

fn fault(mut error: EvalAltResult) -> Fault {
    let line = error.take_position().line();
    let message = match error {
        EvalAltResult::ErrorInFunctionCall(_, _, inner, _) => {
            let inner = fault(*inner);
            return Fault { line: inner.line.or(line), ..inner };
        }
        EvalAltResult::ErrorRuntime(value, _) => {
            return Fault { cause: Cause::Aborted, line, message: brief(&value.to_string()) };
        }
        EvalAltResult::ErrorTerminated(cause, _) => cause.to_string(),
        EvalAltResult::ErrorTooManyOperations(_) => {
            "stopped at the limit of 1,000,000 operations; does a loop never end?".into()
        }
        EvalAltResult::ErrorStackOverflow(_) => "calls are past the depth limit of 8".into(),
        EvalAltResult::ErrorDataTooLarge(..) => {
            "a value is past the memory limit of 2 MiB of text or 10,000 elements".into()
        }
        EvalAltResult::ErrorFunctionNotFound(call, _) if call.contains("(()") => {
            format!("there is no function {call}; is a key absent? get gives () for one")
        }
        other => other.to_string(),
    };
    Fault { cause: Cause::Invalid, line, message: brief(&message) }
}

/// Text from a script, fit for one line of a message.
pub(crate) fn brief(text: &str) -> String {
    let end = text.char_indices().nth(MESSAGE_CHARS).map_or(text.len(), |(end, _)| end);
    let rest = if end < text.len() { "…" } else { "" };
    format!("{}{rest}", escape(&text.as_bytes()[..end]))
}
