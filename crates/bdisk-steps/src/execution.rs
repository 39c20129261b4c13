//! One pass over the steps of a transaction.

use std::cell::RefCell;
use std::rc::Rc;

use bdisk_wire::limits::STEPS;
use bdisk_wire::offline::{self, Cause, Failure, Ran, Script, Step};
use rhai::{Dynamic, Map};

use crate::sandbox::{Fault, Sandbox, brief};
use crate::view::View;
use crate::{Source, value};

const NAME_BYTES: usize = 64;
const PARAMS_BYTES: usize = 64 << 10;
/// For one result, and for all of a transaction. The server keeps those of every commit, for whoever asks again.
const RESULT_BYTES: usize = 16 << 10;
const RESULTS_BYTES: usize = 64 << 10;

/// Takes steps in order. Each sees the source and the writes of those before it.
pub struct Execution {
    view: Rc<RefCell<View>>,
    sandbox: Sandbox,
    steps: Vec<Ran>,
    rerun: Vec<bool>,
}

impl Execution {
    /// A pass that has taken no step yet.
    pub fn new(source: Rc<dyn Source>) -> Self {
        let view = Rc::new(RefCell::new(View::new(source.clone())));
        Self {
            sandbox: Sandbox::new(source, view.clone()),
            view,
            steps: Vec::new(),
            rerun: Vec::new(),
        }
    }

    /// Takes steps that have run before as they are, for a later validation to judge.
    pub fn assume(&mut self, steps: Vec<Ran>) {
        steps.into_iter().for_each(|ran| self.push(ran, false));
    }

    /// Runs a step for the first time. Its criterion must accept that result too.
    pub fn run(&mut self, step: Step) -> Result<(), Failure> {
        let inputs = self.inputs(&step)?;
        let ran = self.execute(step, &inputs, None)?;
        self.push(ran, false);
        Ok(())
    }

    /// Takes steps that have run before. One runs again if what it read has changed, or a step that it is
    /// `after` has run again.
    pub fn validate(&mut self, steps: impl IntoIterator<Item = Ran>) -> Result<(), Failure> {
        for ran in steps {
            let inputs = self.inputs(&ran.step)?;
            check_result(&ran.step, &ran.tentative)?;
            check_result(&ran.step, &ran.result)?;
            let holds = !inputs.iter().any(|&input| self.rerun[input])
                && ran.reads.iter().all(|seen| self.view.borrow_mut().holds(seen));
            let ran =
                if holds { ran } else { self.execute(ran.step, &inputs, Some(ran.tentative))? };
            self.push(ran, !holds);
        }
        Ok(())
    }

    /// The steps as they are now, and for each whether it ran again.
    pub fn finish(self) -> Result<(Vec<Ran>, Vec<bool>), Failure> {
        offline::check_limits(&self.steps).map_err(|cause| Failure::new(Cause::Invalid, cause))?;
        if self.steps.iter().map(|ran| ran.result.len()).sum::<usize>() > RESULTS_BYTES {
            let cause = "the results of the steps are past the limit of 64 KiB together";
            return Err(Failure::new(Cause::Invalid, cause));
        }
        Ok((self.steps, self.rerun))
    }

    fn push(&mut self, ran: Ran, rerun: bool) {
        self.view.borrow_mut().apply(&ran.writes);
        self.steps.push(ran);
        self.rerun.push(rerun);
    }

    /// Checks that `step` may come next, and finds the steps that it is after.
    fn inputs(&self, step: &Step) -> Result<Vec<usize>, Failure> {
        let find = |name: &str| self.steps.iter().position(|ran| ran.step.name == name);
        if step.name.is_empty() || step.name.len() > NAME_BYTES {
            return Err(invalid(step, "a step's name has 1 to 64 bytes"));
        }
        if find(&step.name).is_some() {
            return Err(invalid(step, "another step has that name; rename one"));
        }
        if self.steps.len() == STEPS {
            return Err(invalid(step, "a transaction has up to 100 steps; split it"));
        }
        if step.params.len() > PARAMS_BYTES {
            return Err(invalid(step, "its params are past the limit of 64 KiB"));
        }
        let mut inputs = Vec::new();
        for name in &step.after {
            let wrong = |how| invalid(step, &format!("it is after \"{}\"{how}", brief(name)));
            let input = find(name).ok_or_else(|| wrong(", and there is no such step"))?;
            if inputs.contains(&input) {
                return Err(wrong(" twice; name it once"));
            }
            inputs.push(input);
        }
        Ok(inputs)
    }

    fn execute(
        &mut self,
        step: Step,
        inputs: &[usize],
        tentative: Option<String>,
    ) -> Result<Ran, Failure> {
        let parse = |json: &str| value::from_json(json).map_err(|cause| invalid(&step, &cause));
        let results = inputs.iter().map(|&input| {
            let Ran { step, result, .. } = &self.steps[input];
            Ok((step.name.as_str().into(), parse(result)?))
        });
        let results: Dynamic = results.collect::<Result<Map, Failure>>()?.into();
        let mut constants = vec![("params", parse(&step.params)?), ("results", results)];

        let result = self.sandbox.run(&step.run, &constants, true);
        let result = result.and_then(|result| Ok(value::to_json(result)?));
        let result = result.map_err(|fault| failure(&step, "script", &step.run, fault))?;
        check_result(&step, &result)?;
        let (reads, writes) = self.view.borrow_mut().end_step();

        let tentative = tentative.unwrap_or_else(|| result.clone());
        constants.extend([("result", parse(&result)?), ("tentative", parse(&tentative)?)]);
        let is_accepted = match &step.accept {
            Some(accept) => self.judge(&step, accept, &constants)?,
            None => result == tentative,
        };
        if !is_accepted {
            return Err(unacceptable(&step, &tentative, result));
        }
        Ok(Ran { step, tentative, result, reads, writes })
    }

    fn judge(
        &mut self,
        step: &Step,
        accept: &Script,
        constants: &[(&str, Dynamic)],
    ) -> Result<bool, Failure> {
        let verdict = self.sandbox.run(accept, constants, false).and_then(|verdict| {
            Ok(verdict.as_bool().map_err(|kind| format!("it gives {kind}, not true or false"))?)
        });
        verdict.map_err(|fault| failure(step, "criterion", accept, fault))
    }
}

/// Every JSON text is measured before it is parsed, since parsing multiplies its size.
fn check_result(step: &Step, json: &str) -> Result<(), Failure> {
    let fits = json.len() <= RESULT_BYTES;
    fits.then_some(()).ok_or_else(|| invalid(step, "its result is past the limit of 16 KiB"))
}

fn of_step(step: &Step, cause: Cause, rest: &str) -> Failure {
    let name = brief(&step.name);
    Failure { cause, message: format!("step \"{name}\"{rest}"), step: Some(name) }
}

pub(crate) fn invalid(step: &Step, cause: &str) -> Failure {
    of_step(step, Cause::Invalid, &format!(": {cause}"))
}

fn failure(step: &Step, part: &str, script: &Script, fault: Fault) -> Failure {
    let place = match (fault.line, script.first_line) {
        (Some(line), Some(first)) => {
            format!("line {line} of its {part} (line {} of the file)", first as usize + line - 1)
        }
        (Some(line), None) => format!("line {line} of its {part}"),
        (None, _) => format!("in its {part}"),
    };
    of_step(step, fault.cause, &format!(", {place}: {}", fault.message))
}

fn unacceptable(step: &Step, tentative: &str, result: String) -> Failure {
    let criterion = match &step.accept {
        Some(accept) => format!("`{}` does not hold", brief(accept.text.trim())),
        None => "with no `accept`, the result must not change".into(),
    };
    let (old, new) = (brief(tentative), brief(&result));
    let rest = format!(": {criterion}: the result is {new}, and the tentative one was {old}");
    of_step(step, Cause::Criterion(result), &rest)
}
