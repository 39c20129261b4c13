//! Rhai, with the database for its only effect and a bound on all that it can use.
//!
//! The engine starts empty and is given only the [library](crate::library), so there is no clock, sleep, import or
//! output. Cargo features could cut it down too, but they would also cut down the Rhai of an application that
//! embeds this.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use bdisk_text::escape;
use bdisk_wire::offline::{Cause, Script};
use bdisk_wire::{Blob, Span};
use rhai::{Array, Dynamic, Engine, EvalAltResult, Map, OptimizationLevel, Scope};

use crate::Source;
use crate::library::LIBRARY;
use crate::meter::{self, Fallible, halt, made};
use crate::value::{self, ELEMENTS, FIELDS, TEXT_BYTES};
use crate::view::View;

const SCRIPT_BYTES: usize = 16 << 10;
const OPERATIONS: u64 = 1_000_000;
const VARIABLES: usize = 128;
/// These three fit into the 2 MiB stack of a thread, in an unoptimised build too.
const CALL_DEPTH: usize = 8;
const EXPRESSION_DEPTH: usize = 64;
const EXPRESSION_DEPTH_IN_FUNCTIONS: usize = 32;
const OPERATIONS_PER_LOOK: u64 = 1 << 10;
const MESSAGE_CHARS: usize = 400;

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

/// The database, as the running script may use it.
struct Access {
    view: Rc<RefCell<View>>,
    is_allowed: Cell<bool>,
}

impl Access {
    fn with<T>(&self, work: impl FnOnce(&mut View) -> Result<T, String>) -> Fallible<T> {
        if !self.is_allowed.get() {
            return Err(halt(
                "a criterion cannot read or write; have the step return what it needs",
            ));
        }
        work(&mut self.view.borrow_mut()).map_err(halt)
    }
}

pub(crate) struct Sandbox {
    engine: Engine,
    access: Rc<Access>,
}

impl Sandbox {
    pub(crate) fn new(source: Rc<dyn Source>, view: Rc<RefCell<View>>) -> Self {
        let access = Rc::new(Access { view, is_allowed: false.into() });
        let mut engine = Engine::new_raw();
        LIBRARY.with(|all| all.iter().for_each(|m| _ = engine.register_global_module(m.clone())));
        confine(&mut engine);
        engine.on_progress(move |operations| {
            let looks = operations.is_multiple_of(OPERATIONS_PER_LOOK);
            looks.then(|| source.interruption()).flatten().map(Dynamic::from)
        });
        offer_reads(&mut engine, &access);
        offer_writes(&mut engine, &access);
        Self { engine, access }
    }

    /// Runs a script with these constants.
    pub(crate) fn run(
        &mut self,
        script: &Script,
        constants: &[(&str, Dynamic)],
        may_use_database: bool,
    ) -> Result<Dynamic, Fault> {
        if script.text.len() > SCRIPT_BYTES {
            return Err("the script is past the limit of 16 KiB".to_owned().into());
        }
        meter::reset();
        self.engine.set_fail_on_invalid_map_property(!tests_for_absent_fields(&script.text));
        self.access.is_allowed.set(may_use_database);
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

/// Whether a script applies `??`, `?.`, `?[`, `== ()` or `!= ()` to anything but a call, such as one of `get`.
///
/// Only then does an absent field give `()`, as in plain Rhai. In other scripts it is an error, since a misspelt
/// `params.NAME` would otherwise become empty text in a key or a value.
fn tests_for_absent_fields(script: &str) -> bool {
    let script: String = script.split_whitespace().collect();
    let mut tests = ["??", "?.", "?[", "==()", "!=()"].iter().flat_map(|t| script.match_indices(t));
    tests.any(|(at, _)| !script[..at].ends_with(')'))
}

fn confine(engine: &mut Engine) {
    engine
        .set_optimization_level(OptimizationLevel::None)
        // Or Rhai would join texts by itself, past the meter.
        .set_fast_operators(false)
        .set_strict_variables(true)
        .set_allow_anonymous_fn(false)
        .set_max_operations(OPERATIONS)
        .set_max_variables(VARIABLES)
        .set_max_call_levels(CALL_DEPTH)
        .set_max_expr_depths(EXPRESSION_DEPTH, EXPRESSION_DEPTH_IN_FUNCTIONS)
        .set_max_string_size(TEXT_BYTES)
        .set_max_array_size(ELEMENTS)
        .set_max_map_size(FIELDS);
    // Each of these would reach code or values that the meter does not see.
    for word in ["eval", "import", "export", "Fn", "curry", "call", "this", "global"] {
        engine.disable_symbol(word);
    }
    #[expect(deprecated, reason = "Rhai marks its less stable hooks this way")]
    engine.on_var(|name, _, context| {
        // Rhai would take the name of a function for a pointer to it.
        let no_variable = || halt(format!("{name} is no variable; call it as {name}(…)"));
        meter::charge(context.scope().get(name).ok_or_else(no_variable)?).map(|()| None)
    });
}

fn offer_reads(engine: &mut Engine, access: &Rc<Access>) {
    let (for_get, for_scan) = (access.clone(), access.clone());
    engine.register_fn("get", move |key: &str| -> Fallible<Dynamic> {
        let row = for_get.with(|view| view.read(Span::Key(key.into())))?.pop_first();
        made(row.map_or(Ok(Dynamic::UNIT), |(key, value)| text(&key, &value))?)
    });
    engine.register_fn("scan", move |prefix: &str| -> Fallible<Array> {
        let rows = for_scan.with(|view| view.read(Span::Prefix(prefix.into())))?;
        let rows = rows.iter().map(|(key, value)| {
            made(Map::from([("key".into(), text(key, key)?), ("value".into(), text(key, value)?)]))
        });
        rows.collect()
    });
}

fn offer_writes(engine: &mut Engine, access: &Rc<Access>) {
    let access = access.clone();
    let write = move |key: &str, value: Option<&str>| {
        access.with(|view| view.write(key, value).map_err(|exceeded| exceeded.to_string()))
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

fn text(key: &Blob, bytes: &Blob) -> Fallible<Dynamic> {
    let binary =
        |_| halt(format!("{} is not UTF-8 text, which is all that steps read", escape(key)));
    str::from_utf8(bytes).map(|text| text.into()).map_err(binary)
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
        EvalAltResult::ErrorFunctionNotFound(call, _) => {
            format!(
                "there is no function {call}; docs/guides/offline.md lists those that steps have"
            )
        }
        EvalAltResult::ErrorPropertyNotFound(name, _) => {
            format!("there is no field {name}; if it may be absent, give it a default with ??")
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
