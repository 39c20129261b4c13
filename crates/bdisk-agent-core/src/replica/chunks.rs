//! A vector that grows a chunk at a time.

use std::ops::{Index, IndexMut};

const CHUNK_LEN: usize = 4096;

/// Growing it never copies more than a chunk, so a large replica neither pauses nor needs its memory twice.
pub(super) struct Chunks<T> {
    /// All are full but the last, which is not empty.
    chunks: Vec<Vec<T>>,
}

impl<T> Chunks<T> {
    pub(super) fn new() -> Self {
        Self { chunks: Vec::new() }
    }

    pub(super) fn len(&self) -> u32 {
        let len =
            self.chunks.last().map_or(0, |last| (self.chunks.len() - 1) * CHUNK_LEN + last.len());
        u32::try_from(len).expect("memory runs out long before")
    }

    pub(super) fn push(&mut self, item: T) {
        match self.chunks.last_mut() {
            Some(last) if last.len() < CHUNK_LEN => last.push(item),
            Some(_) => {
                self.chunks.push(Vec::with_capacity(CHUNK_LEN));
                self.push(item);
            }
            None => self.chunks.push(vec![item]),
        }
    }

    /// Removes an item, and moves the last into its place.
    pub(super) fn swap_remove(&mut self, index: u32) -> T {
        let last =
            self.chunks.last_mut().and_then(Vec::pop).expect("there is an item at the index");
        self.chunks.pop_if(|chunk| chunk.is_empty());
        if index == self.len() { last } else { std::mem::replace(&mut self[index], last) }
    }
}

impl<T> Index<u32> for Chunks<T> {
    type Output = T;

    fn index(&self, index: u32) -> &T {
        &self.chunks[index as usize / CHUNK_LEN][index as usize % CHUNK_LEN]
    }
}

impl<T> IndexMut<u32> for Chunks<T> {
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.chunks[index as usize / CHUNK_LEN][index as usize % CHUNK_LEN]
    }
}
