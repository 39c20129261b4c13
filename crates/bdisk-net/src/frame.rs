//! Messages on a byte stream: a big-endian `u32` length, then that many bytes.
//!
//! No read here is cancel-safe. After a cancelled one, close the stream.

use std::io::{self, ErrorKind};

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The most memory that a length alone can claim.
const FIRST_ALLOCATION_BYTES: usize = 4096;

/// Reads the next frame's length, or `None` if the stream ends between frames.
pub async fn read_len(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<usize>> {
    let mut len = [0; 4];
    match reader.read(&mut len).await {
        Ok(0) => return Ok(None),
        // This is how TLS reports a peer that left without a goodbye. Between frames nothing was cut short.
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        read => reader.read_exact(&mut len[read?..]).await?,
    };
    Ok(Some(u32::from_be_bytes(len) as usize))
}

/// Reads a frame's `len` bytes. Memory grows only as they arrive, and never past `len`.
pub async fn read_body(reader: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<Bytes> {
    let mut body = Vec::new();
    while body.len() < len {
        let filled = body.len();
        let more = filled.max(FIRST_ALLOCATION_BYTES).min(len - filled);
        body.reserve_exact(more);
        body.resize(filled + more, 0);
        reader.read_exact(&mut body[filled..]).await?;
    }
    Ok(body.into())
}

/// Reads a frame, or `None` if the stream ends between frames. One longer than `max` is `InvalidData`.
pub async fn read(reader: &mut (impl AsyncRead + Unpin), max: usize) -> io::Result<Option<Bytes>> {
    match read_len(reader).await? {
        None => Ok(None),
        Some(len) if len <= max => read_body(reader, len).await.map(Some),
        Some(len) => Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("a message of {len} bytes is past the limit of {max}"),
        )),
    }
}

/// Sends one frame, and flushes it.
pub async fn write(writer: &mut (impl AsyncWrite + Unpin), body: &[u8]) -> io::Result<()> {
    let mut bytes = BytesMut::with_capacity(4 + body.len());
    append(&mut bytes, body);
    writer.write_all(&bytes).await?;
    writer.flush().await
}

/// Adds `body` to `buffer` as a frame.
///
/// # Panics
/// If `body` has 4 GiB or more.
pub fn append(buffer: &mut impl BufMut, body: &[u8]) {
    let len = u32::try_from(body.len()).expect("messages are limited to far less than 4 GiB");
    buffer.put_u32(len);
    buffer.put_slice(body);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn frames_survive_arriving_in_pieces() {
        let bodies = [vec![], vec![7], (0..20_000).map(|n| n as u8).collect()];
        let mut bytes = Vec::new();
        bodies.iter().for_each(|body| append(&mut bytes, body));
        assert_eq!(bytes[..9], [0, 0, 0, 0, 0, 0, 0, 1, 7]);
        let (mut writer, mut reader) = tokio::io::duplex(3);
        tokio::spawn(async move { writer.write_all(&bytes).await });
        for body in bodies {
            assert_eq!(read(&mut reader, 20_000).await.unwrap(), Some(body.into()));
        }
        assert_eq!(read(&mut reader, 20_000).await.unwrap(), None);
    }

    #[tokio::test]
    async fn a_cut_or_oversized_frame_is_an_error() {
        let bytes = [0, 0, 0, 2, 8, 9];
        for cut in 1..bytes.len() {
            assert_eq!(
                read(&mut &bytes[..cut], 2).await.unwrap_err().kind(),
                ErrorKind::UnexpectedEof
            );
        }
        assert_eq!(read(&mut &bytes[..], 1).await.unwrap_err().kind(), ErrorKind::InvalidData);
    }

    #[tokio::test]
    async fn a_length_is_not_allocated_on_trust() {
        let error = read_body(&mut &[0; 10_000][..], usize::MAX).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
    }
}
