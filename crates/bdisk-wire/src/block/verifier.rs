//! Datagrams into authentic shards.

use std::collections::VecDeque;

use super::cipher::Cipher;
use super::shard::Memo;
use super::tree::{self, Climber, Hash};
use super::{Dropped, Header, SIGNATURE_BYTES, Shard};
use crate::Blob;
use crate::crypto::VerifyingKey;

/// Enough for the three lanes and some reordering.
const REMEMBERED_BLOCKS: usize = 8;
/// The current broadcast key and the one before it, for blocks that were on their way during a rotation.
const REMEMBERED_KEYS: usize = 2;

struct BroadcastKey {
    generation: u32,
    secret: [u8; 32],
    /// Derived for the run whose salt this is.
    cipher: Option<([u8; 8], Cipher)>,
}

/// Lets only the server's datagrams through. One that fails costs a hash and a signature check, and no memory.
///
/// It holds nothing about any one agent, so agents that share a socket share it.
pub struct Verifier {
    public_key: [u8; 32],
    verifying_key: VerifyingKey,
    climber: Climber,
    keys: Vec<BroadcastKey>,
    verified: VecDeque<(Hash, [u8; SIGNATURE_BYTES])>,
}

impl Verifier {
    /// A verifier for the server with this key.
    pub fn new(public_key: [u8; 32]) -> Self {
        Self {
            public_key,
            verifying_key: VerifyingKey::new(public_key),
            climber: Climber::default(),
            keys: Vec::new(),
            verified: VecDeque::new(),
        }
    }

    /// Adds a key to decrypt with.
    pub fn add_key(&mut self, generation: u32, secret: [u8; 32]) {
        self.keys.retain(|key| key.generation != generation);
        self.keys.insert(0, BroadcastKey { generation, secret, cipher: None });
        self.keys.truncate(REMEMBERED_KEYS);
    }

    /// The header of a datagram that claims to be from our server. Good for deciding to drop it, and nothing else.
    pub fn peek(&self, datagram: &[u8]) -> Result<Header, Dropped> {
        let header = Header::parse(datagram)?;
        if self.public_key.starts_with(&header.database) {
            Ok(header)
        } else {
            Err(Dropped::Foreign)
        }
    }

    /// Authenticates and decrypts a datagram.
    pub fn open(&mut self, datagram: &[u8]) -> Result<Shard, Dropped> {
        let header = self.peek(datagram)?;
        let (head, rest) = datagram.split_at(Header::BYTES);
        let (signature, rest) = rest.split_first_chunk().ok_or(Dropped::Malformed)?;
        let (proof, body) =
            rest.split_at_checked(tree::proof_bytes(header.shards())).ok_or(Dropped::Malformed)?;
        let root = self.climber.climb(tree::leaf(head, body), header.index.into(), proof);
        self.verify(root, *signature)?;
        let bytes = match header.key_generation {
            0 => body.into(),
            _ => self.decrypt(&header, body).ok_or(Dropped::NoKey)?,
        };
        Ok(Shard { header, bytes, memo: Memo::default() })
    }

    fn verify(&mut self, root: Hash, signature: [u8; SIGNATURE_BYTES]) -> Result<(), Dropped> {
        if !self.verified.contains(&(root, signature)) {
            if !self.verifying_key.accepts(&tree::signed_message(&root), &signature) {
                return Err(Dropped::Forged);
            }
            self.verified.truncate(REMEMBERED_BLOCKS - 1);
            self.verified.push_front((root, signature));
        }
        Ok(())
    }

    fn decrypt(&mut self, header: &Header, body: &[u8]) -> Option<Blob> {
        let key = self.keys.iter_mut().find(|key| key.generation == header.key_generation)?;
        key.cipher.take_if(|(salt, _)| *salt != header.salt);
        let (_, cipher) =
            key.cipher.get_or_insert_with(|| (header.salt, Cipher::new(&key.secret, header.salt)));
        cipher.decrypt(header, &mut body.to_vec()).map(Blob::from)
    }
}
