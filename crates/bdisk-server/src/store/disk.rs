//! Reading files that may be missing, or on a failing disk.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

const PAGE_BYTES: usize = 4096;
static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];
/// Stands for what the disk cannot read. Zeros would pass for the unused end of a journal.
const UNREADABLE: u8 = 0xff;

/// The whole file, or `None` if it is missing.
pub(super) fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    Ok(read_used(path)?.map(|(mut bytes, len)| {
        bytes.resize(len, 0);
        bytes
    }))
}

/// The file without the zeros at its end, of which a new journal has 64 MiB, and its length with them.
pub(super) fn read_used(path: &Path) -> io::Result<Option<(Vec<u8>, usize)>> {
    let file = match File::open(path) {
        Ok(file) => file,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(in_file(path, &error)),
    };
    let len = file.metadata()?.len() as usize;
    let bytes = read_pages(file, len).map_err(|error| in_file(path, &error))?;
    Ok(Some((bytes, len)))
}

fn read_pages(file: impl Read + Seek, len: usize) -> io::Result<Vec<u8>> {
    let mut file = BufReader::with_capacity(16 * PAGE_BYTES, file);
    let (mut bytes, mut buffer) = (Vec::new(), [0; PAGE_BYTES]);
    for start in (0..len).step_by(PAGE_BYTES) {
        let page = &mut buffer[..PAGE_BYTES.min(len - start)];
        if file.read_exact(page).is_err() {
            page.fill(UNREADABLE);
            file.seek(SeekFrom::Start((start + PAGE_BYTES) as u64))?;
        }
        if *page != ZEROS[..page.len()] {
            bytes.resize(start, 0);
            bytes.extend_from_slice(page);
        }
    }
    bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
    Ok(bytes)
}

/// The files in `dir` whose name is a number and `suffix`, in the order of their numbers.
pub(super) fn numbered(dir: &Path, suffix: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let entries = match fs::read_dir(dir) {
        Ok(entries) => entries,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        Err(error) => return Err(in_file(dir, &error)),
    };
    let mut files = Vec::new();
    for entry in entries {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(suffix)?.parse().ok());
        files.extend(number.map(|number| (number, entry.path())));
    }
    files.sort_unstable();
    Ok(files)
}

fn in_file(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three pages of sevens, of which the second cannot be read.
    struct BadSector(u64);

    impl Read for BadSector {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            if self.0 == PAGE_BYTES as u64 {
                return Err(io::Error::other("input/output error"));
            }
            buffer[..PAGE_BYTES].fill(7);
            self.0 += PAGE_BYTES as u64;
            Ok(PAGE_BYTES)
        }
    }

    impl Seek for BadSector {
        fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
            let SeekFrom::Start(to) = to else { panic!("pages are sought from the start") };
            self.0 = to;
            Ok(to)
        }
    }

    #[test]
    fn the_pages_around_a_bad_sector_are_read() {
        let bytes = read_pages(BadSector(0), 3 * PAGE_BYTES).unwrap();
        assert!(bytes == [7, UNREADABLE, 7].map(|byte| [byte; PAGE_BYTES]).concat());
    }
}
