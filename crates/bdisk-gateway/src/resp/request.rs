//! One request.

use std::ops::Index;

use crate::limits::IDLE_BUFFER_BYTES;

/// A command's name and then its arguments, end to end in one buffer that is used again.
#[derive(Clone, Debug, Default)]
pub(crate) struct Request {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Request {
    /// The name counts as an argument.
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The bytes of all the arguments.
    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn get(&self, index: usize) -> Option<&[u8]> {
        (index < self.len()).then(|| &self[index])
    }

    /// The arguments from `first` on.
    pub(crate) fn starting_at(&self, first: usize) -> Arguments<'_> {
        Arguments { request: self, next: first }
    }

    /// Adds to the argument that is being read.
    pub(super) fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub(super) fn end_argument(&mut self) {
        self.ends.push(self.bytes.len());
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(IDLE_BUFFER_BYTES);
        self.ends.clear();
        self.ends.shrink_to(IDLE_BUFFER_BYTES / size_of::<usize>());
    }
}

impl Index<usize> for Request {
    type Output = [u8];

    fn index(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.bytes[start..self.ends[index]]
    }
}

pub(crate) struct Arguments<'a> {
    request: &'a Request,
    next: usize,
}

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.next += 1;
        self.request.get(self.next - 1)
    }
}
