//! Making secrets, and keeping them out of logs and other users' reach.

use std::fmt;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::Path;

use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

/// Bytes from the system's secure random source.
///
/// # Panics
/// If the system has none, since nothing can safely stand in for it.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has no source of randomness");
    bytes
}

/// A key or token. It is stored as hexadecimal, and `Debug` does not show it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret(#[serde(with = "hex32")] pub [u8; 32]);

impl Secret {
    /// A new secret.
    pub fn random() -> Self {
        Self(random())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// 32 bytes as hexadecimal, with an error that repeats nothing of the input.
pub(crate) mod hex32 {
    pub(crate) use hex::serde::serialize;
    use serde::de::{Deserialize, Deserializer, Error};

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<[u8; 32], D::Error> {
        String::deserialize(input)
            .ok()
            .and_then(|text| hex::FromHex::from_hex(text.trim()).ok())
            .ok_or_else(|| D::Error::custom("expected 64 hexadecimal digits in quotes"))
    }
}

/// Replaces `path` durably and all at once with a file that only its owner could ever read.
///
/// On Windows the file inherits the access rules of its directory instead.
pub fn write_secret(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace_secret(path, contents).map(drop)
}

/// As [`write_secret`], and returns the file, open for writing at its end.
pub fn replace_secret(path: &Path, contents: &[u8]) -> io::Result<fs::File> {
    let directory =
        path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let temporary = directory.join(format!(".{}.tmp", hex::encode(random::<8>())));
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(&temporary)?;
    let written = file.write_all(contents).and_then(|()| file.sync_all());
    if let Err(error) = written.and_then(|()| fs::rename(&temporary, path)) {
        // The first error is the one worth reporting.
        let _ = fs::remove_file(&temporary);
        return Err(error);
    }
    #[cfg(unix)]
    fs::File::open(directory)?.sync_all()?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_differ_and_do_not_print() {
        assert_ne!(Secret::random(), Secret::random());
        assert_eq!(format!("{:?}", Secret::random()), "Secret(..)");
    }

    #[cfg(unix)]
    #[test]
    fn a_readable_file_is_replaced_by_a_private_one() {
        use std::os::unix::fs::PermissionsExt;

        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("admin.ticket");
        fs::write(&path, "the old and longer contents").unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        write_secret(&path, b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }

    #[test]
    fn a_failed_write_leaves_no_copy_behind() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("taken");
        fs::create_dir(&path).unwrap();
        write_secret(&path, b"secret").unwrap_err();
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
