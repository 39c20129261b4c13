//! SHA-256 and Ed25519, from one of two backends that give the same bytes.
//!
//! TLS needs ring anyway, so that backend adds no crate. The feature `fast-crypto` chooses the faster one.

#[cfg(feature = "fast-crypto")]
pub(crate) use fast::{SigningKey, VerifyingKey, sha256};
#[cfg(not(feature = "fast-crypto"))]
pub(crate) use light::{SigningKey, VerifyingKey, sha256};

/// SHA-256 cut to 160 bits: a forger needs a second preimage, and every datagram carries five hashes.
pub(crate) fn digest(parts: &[&[u8]]) -> [u8; 20] {
    *sha256(parts).first_chunk().expect("SHA-256 has 32 bytes")
}

#[cfg(any(test, not(feature = "fast-crypto")))]
mod light {
    use ring::digest::{Context, SHA256};
    use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

    pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
        let mut context = Context::new(&SHA256);
        parts.iter().for_each(|part| context.update(part));
        context.finish().as_ref().try_into().expect("SHA-256 has 32 bytes")
    }

    pub(crate) struct SigningKey(Ed25519KeyPair);

    impl SigningKey {
        pub(crate) fn new(seed: &[u8; 32]) -> Self {
            Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
        }

        pub(crate) fn public_key(&self) -> [u8; 32] {
            self.0.public_key().as_ref().try_into().expect("a public key has 32 bytes")
        }

        pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
            self.0.sign(message).as_ref().try_into().expect("a signature has 64 bytes")
        }
    }

    pub(crate) struct VerifyingKey(UnparsedPublicKey<[u8; 32]>);

    impl VerifyingKey {
        pub(crate) fn new(public_key: [u8; 32]) -> Self {
            Self(UnparsedPublicKey::new(&ED25519, public_key))
        }

        pub(crate) fn accepts(&self, message: &[u8], signature: &[u8; 64]) -> bool {
            self.0.verify(message, signature).is_ok()
        }
    }
}

#[cfg(feature = "fast-crypto")]
mod fast {
    use ed25519_dalek::{Signature, Signer, Verifier};
    use sha2::{Digest, Sha256};

    pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
        parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
    }

    pub(crate) struct SigningKey(ed25519_dalek::SigningKey);

    impl SigningKey {
        pub(crate) fn new(seed: &[u8; 32]) -> Self {
            Self(ed25519_dalek::SigningKey::from_bytes(seed))
        }

        pub(crate) fn public_key(&self) -> [u8; 32] {
            self.0.verifying_key().to_bytes()
        }

        pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
            self.0.sign(message).to_bytes()
        }
    }

    /// Holds `None` if the bytes are no point of the curve. Then it accepts nothing.
    pub(crate) struct VerifyingKey(Option<ed25519_dalek::VerifyingKey>);

    impl VerifyingKey {
        pub(crate) fn new(public_key: [u8; 32]) -> Self {
            Self(ed25519_dalek::VerifyingKey::from_bytes(&public_key).ok())
        }

        pub(crate) fn accepts(&self, message: &[u8], signature: &[u8; 64]) -> bool {
            let signature = Signature::from_bytes(signature);
            self.0.as_ref().is_some_and(|key| key.verify(message, &signature).is_ok())
        }
    }
}

#[cfg(all(test, feature = "fast-crypto"))]
mod tests {
    use super::{fast, light};

    #[test]
    fn both_backends_hash_sign_and_refuse_alike() {
        let mut random = fastrand::Rng::with_seed(1);
        for bit in 0..512 {
            let seed = std::array::from_fn(|_| random.u8(..));
            let message: Vec<u8> = (0..bit).map(|_| random.u8(..)).collect();
            assert_eq!(light::sha256(&[&seed, &message]), fast::sha256(&[&seed, &message]));

            let (light, fast) = (light::SigningKey::new(&seed), fast::SigningKey::new(&seed));
            let (public_key, signature) = (fast.public_key(), fast.sign(&message));
            assert_eq!((light.public_key(), light.sign(&message)), (public_key, signature));

            let verdicts = |key, signature| {
                let light = light::VerifyingKey::new(key).accepts(&message, &signature);
                [light, fast::VerifyingKey::new(key).accepts(&message, &signature)]
            };
            let mut forged = signature;
            forged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(verdicts(public_key, signature), [true; 2]);
            assert_eq!(verdicts(public_key, forged), [false; 2]);
            assert_eq!(verdicts(seed, signature), [false; 2]);
        }
    }
}
