//! The sizes that both ends enforce.

/// The longest key or prefix.
pub const KEY_BYTES: usize = 1 << 10;
/// The longest value.
pub const VALUE_BYTES: usize = 1 << 20;
/// The most keys that one transaction writes, and the most keys and prefixes that an update reads.
pub const TRANSACTION_KEYS: usize = 10_000;
/// The most bytes of keys and values in one transaction.
pub const TRANSACTION_BYTES: usize = 16 << 20;
/// The most steps of an offline transaction.
pub const STEPS: usize = 100;
/// The most leases of an offline transaction.
pub const LEASES: usize = 64;
/// The longest encoded message: the largest transaction and its framing.
pub const MESSAGE_BYTES: usize = TRANSACTION_BYTES + (1 << 20);

/// Something is larger than its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Exceeded {
    /// See [`KEY_BYTES`].
    #[error("a key of {0} bytes is past the limit of 1 KiB")]
    Key(usize),
    /// See [`VALUE_BYTES`].
    #[error("a value of {0} bytes is past the limit of 1 MiB")]
    Value(usize),
    /// See [`TRANSACTION_KEYS`].
    #[error("the transaction is past the limit of 10,000 keys; split it")]
    TransactionKeys,
    /// See [`TRANSACTION_BYTES`].
    #[error("the transaction is past the limit of 16 MiB; split it")]
    TransactionBytes,
}

/// Checks the length of a key or prefix.
pub fn check_key(key: &[u8]) -> Result<(), Exceeded> {
    if key.len() > KEY_BYTES { Err(Exceeded::Key(key.len())) } else { Ok(()) }
}

/// Checks the length of a value.
pub fn check_value(value: &[u8]) -> Result<(), Exceeded> {
    if value.len() > VALUE_BYTES { Err(Exceeded::Value(value.len())) } else { Ok(()) }
}

/// Checks the totals of a transaction.
pub fn check_transaction(keys: usize, bytes: usize) -> Result<(), Exceeded> {
    if keys > TRANSACTION_KEYS {
        Err(Exceeded::TransactionKeys)
    } else if bytes > TRANSACTION_BYTES {
        Err(Exceeded::TransactionBytes)
    } else {
        Ok(())
    }
}
