//! Encryption of shards: AES-256-GCM under a key of each run's own.
//!
//! Nonces count from zero in every run, so the key is derived with the run's random salt. That holds even for a
//! data directory that was copied, where a stored counter would repeat.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};

use super::Header;

pub(super) const TAG_BYTES: usize = 16;

pub(super) struct Cipher(LessSafeKey);

impl Cipher {
    pub(super) fn new(broadcast_key: &[u8; 32], salt: [u8; 8]) -> Self {
        let secret = Salt::new(HKDF_SHA256, &salt).extract(broadcast_key);
        let key = secret.expand(&[b"bdisk shard 1"], &AES_256_GCM).expect("32 bytes are in range");
        Self(LessSafeKey::new(key.into()))
    }

    /// Encrypts `buffer[start..]` and appends the tag.
    pub(super) fn encrypt(&self, header: &Header, buffer: &mut Vec<u8>, start: usize) {
        let tag = self
            .0
            .seal_in_place_separate_tag(nonce(header), Aad::empty(), &mut buffer[start..])
            .expect("a shard is far below the length limit of GCM");
        buffer.extend_from_slice(tag.as_ref());
    }

    pub(super) fn decrypt<'a>(&self, header: &Header, body: &'a mut [u8]) -> Option<&'a [u8]> {
        self.0.open_in_place(nonce(header), Aad::empty(), body).ok().map(|shard| &*shard)
    }
}

fn nonce(header: &Header) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&header.number.to_be_bytes());
    nonce[8] = header.lane as u8;
    nonce[9] = header.index;
    Nonce::assume_unique_for_key(nonce)
}
