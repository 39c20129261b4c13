//! Datagrams taken on trust, for tools that read a trace after its server and its tickets are gone.
//!
//! Anyone could have made what these functions return. Agents get their shards from a
//! [`Verifier`](super::Verifier), which has no way to skip its check.

use super::packer::next_item;
use super::{Dropped, Header, SIGNATURE_BYTES, Shard, tree};

/// The length of a header and the signature that follows it.
pub const SIGNED_HEADER_BYTES: usize = Header::BYTES + SIGNATURE_BYTES;

fn body<'a>(header: &Header, datagram: &'a [u8]) -> Option<&'a [u8]> {
    datagram.get(SIGNED_HEADER_BYTES + tree::proof_bytes(header.shards())..)
}

/// The shard that an unencrypted datagram claims to hold.
pub fn shard_without_checking_signature(datagram: &[u8]) -> Result<Shard, Dropped> {
    let header = Header::parse(datagram)?;
    let body = body(&header, datagram).ok_or(Dropped::Malformed)?;
    match header.key_generation {
        0 => Ok(Shard { header, bytes: body.into(), memo: Default::default() }),
        _ => Err(Dropped::NoKey),
    }
}

/// Where the last item ends, in bytes that start with an unencrypted data shard's datagram.
///
/// It steps over the items, so no value can end it early, and it does not read on into a datagram that follows.
pub fn end_of_items(header: &Header, bytes: &[u8]) -> usize {
    let mut rest = body(header, bytes).unwrap_or_default();
    loop {
        let end = bytes.len() - rest.len();
        // One byte of padding and the start of the magic would pass for a length.
        let is_next_datagram = Header::parse(rest.strip_prefix(&[0]).unwrap_or(rest)).is_ok();
        if is_next_datagram || !matches!(next_item(&mut rest), Ok(Some(_))) {
            return end;
        }
    }
}
