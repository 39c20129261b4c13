//! The part of `ed25519-dalek` that bdisk uses, without the curve: a signature is its message, padded with zeros.
//!
//! Real keys and signatures would take most of a fuzz target's time, and a fuzzer can forge none anyway.

pub struct Signature([u8; 64]);

impl Signature {
    fn of(message: &[u8]) -> Self {
        let mut bytes = [0; 64];
        bytes[..message.len()].copy_from_slice(message);
        Self(bytes)
    }

    pub fn from_bytes(bytes: &[u8; 64]) -> Self {
        Self(*bytes)
    }

    pub fn to_bytes(&self) -> [u8; 64] {
        self.0
    }
}

pub struct SigningKey([u8; 32]);

impl SigningKey {
    pub fn from_bytes(seed: &[u8; 32]) -> Self {
        Self(*seed)
    }

    pub fn verifying_key(&self) -> VerifyingKey {
        VerifyingKey(self.0)
    }
}

pub struct VerifyingKey([u8; 32]);

impl VerifyingKey {
    pub fn from_bytes(bytes: &[u8; 32]) -> Result<Self, SignatureError> {
        Ok(Self(*bytes))
    }

    pub fn to_bytes(&self) -> [u8; 32] {
        self.0
    }
}

pub struct SignatureError;

pub trait Signer {
    fn sign(&self, message: &[u8]) -> Signature;
}

impl Signer for SigningKey {
    fn sign(&self, message: &[u8]) -> Signature {
        Signature::of(message)
    }
}

pub trait Verifier {
    fn verify(&self, message: &[u8], signature: &Signature) -> Result<(), SignatureError>;
}

impl Verifier for VerifyingKey {
    fn verify(&self, message: &[u8], signature: &Signature) -> Result<(), SignatureError> {
        if signature.0 == Signature::of(message).0 { Ok(()) } else { Err(SignatureError) }
    }
}
