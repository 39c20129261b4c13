//! The keys and values of the benchmarks.

pub(crate) const KEY_BYTES: usize = 16;
pub(crate) const VALUE_BYTES: usize = 100;

/// Spelled as `redis-benchmark` spells `key:__rand_int__`.
pub(crate) fn key(number: usize) -> String {
    key_bytes(number).map(char::from).iter().collect()
}

/// The same, cheaply enough for a timed loop.
pub(crate) fn key_bytes(mut number: usize) -> [u8; KEY_BYTES] {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

/// The number, then letters that do not compress to nothing.
pub(crate) fn value(number: usize) -> String {
    let mut letters = fastrand::Rng::with_seed(number as u64);
    let mut value = format!("{number:012}");
    value.extend((value.len()..VALUE_BYTES).map(|_| letters.alphanumeric()));
    value
}

pub(crate) fn pairs(count: usize) -> impl Iterator<Item = (String, String)> {
    (0..count).map(|number| (key(number), value(number)))
}
