//! Why a file cannot be read as a trace at all. What spoils only a part of it is a [flaw](crate::Flaws).

use std::io;

/// A file that is of no use. The message follows the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system could not read it.
    #[error("cannot read it: {0}")]
    Io(io::Error),
    /// The file does not start as a capture file does.
    #[error("it is not a pcap or pcapng file; make one with `bdisk trace record` or `tcpdump -w`")]
    NotACapture,
    /// The file starts as gzip or Zstandard does.
    #[error("it is compressed; unpack it first, or pipe it in and name /dev/stdin")]
    Compressed,
    /// The file ends or goes wrong before its first packet could start.
    #[error("its file header is cut short or damaged; copy it again")]
    BadHeader,
    /// The file is in a later major version of pcapng.
    #[error("it is pcapng version {0}, and this bdisk reads only version 1; upgrade bdisk")]
    NewerFile(u16),
}
