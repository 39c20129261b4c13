//! What `for` can walk. No iterator copies what it walks, and every turn of a loop counts as an operation.

use std::any::TypeId;
use std::ops::{Range, RangeInclusive};

use rhai::{Array, Dynamic, FLOAT, INT, ImmutableString, Module};

use crate::meter::{Fallible, halt};

pub(crate) fn offer(module: &mut Module) {
    module.set_iterable::<Array>();
    module.set_iterable::<Range<INT>>().set_iterable::<RangeInclusive<INT>>();
    module.set_iterable::<Stepped<INT>>().set_iterable::<Stepped<FLOAT>>();
    module.set_iter(TypeId::of::<ImmutableString>(), |text| {
        let (text, mut at) = (text.cast::<ImmutableString>(), 0);
        Box::new(std::iter::from_fn(move || {
            let letter = text[at..].chars().next()?;
            at += letter.len_utf8();
            Some(letter.into())
        }))
    });
}

pub(crate) trait Number: Copy + Default + PartialOrd + 'static {
    fn plus(self, step: Self) -> Option<Self>;
}

impl Number for INT {
    fn plus(self, step: Self) -> Option<Self> {
        self.checked_add(step)
    }
}

impl Number for FLOAT {
    fn plus(self, step: Self) -> Option<Self> {
        Some(self + step)
    }
}

/// A range with a step, which counts down if that is negative.
#[derive(Clone)]
pub(crate) struct Stepped<T> {
    next: Option<T>,
    end: T,
    step: T,
}

impl<T: Number> Stepped<T> {
    pub(crate) fn range(Range { start, end }: Range<T>, step: T) -> Fallible<Dynamic> {
        if step == T::default() {
            return Err(halt("the step of a range cannot be zero"));
        }
        Ok(Dynamic::from(Self { next: Some(start), end, step }))
    }
}

impl<T: Number> Iterator for Stepped<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let counts_up = self.step > T::default();
        let number = self.next.filter(|&n| if counts_up { n < self.end } else { n > self.end })?;
        self.next = number.plus(self.step);
        Some(number)
    }
}
