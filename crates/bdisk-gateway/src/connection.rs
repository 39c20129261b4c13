//! One client's socket: read what has come, answer all of it, write once.

use std::io;
use std::ops::Range;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use crate::limits::{
    IDLE_BUFFER_BYTES, OUTPUT_BYTES, STALL, UNAUTHENTICATED_BYTES, UNAUTHENTICATED_TIME,
};
use crate::resp::Parser;
use crate::session::Session;

const INPUT_BYTES: usize = 32 << 10;
/// How long a client gets to read its last replies.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Connection<R, W> {
    reader: R,
    writer: W,
    input: Box<[u8]>,
    /// The part of `input` that the parser has not had.
    unparsed: Range<usize>,
    parser: Parser,
    session: Session,
    /// How much of the session's output has been written.
    written: usize,
}

impl<R: AsyncRead + Unpin, W: AsyncWrite + Unpin> Connection<R, W> {
    pub(crate) fn new((reader, writer): (R, W), session: Session) -> Self {
        let input = vec![0; INPUT_BYTES].into();
        Self {
            reader,
            writer,
            input,
            unparsed: 0..0,
            parser: Parser::default(),
            session,
            written: 0,
        }
    }

    pub(crate) async fn run(mut self) -> io::Result<()> {
        let evict_at = Instant::now() + UNAUTHENTICATED_TIME;
        while self.session.needs_password && !self.session.is_over {
            timeout_at(evict_at, self.turn()).await??;
        }
        while !self.session.is_over {
            self.turn().await?;
        }
        self.close().await
    }

    async fn turn(&mut self) -> io::Result<()> {
        if !has_room(&self.session, self.written) {
            let unwritten = &self.session.out.bytes[self.written..];
            let written = timeout(STALL, self.writer.write(unwritten)).await??;
            self.advance(written)
        } else if self.unparsed.is_empty() {
            self.transfer().await
        } else {
            self.answer().await;
            Ok(())
        }
    }

    /// Answers the requests in the input, as far as there is room for replies.
    async fn answer(&mut self) {
        let (session, mut input) = (&mut self.session, &self.input[self.unparsed.clone()]);
        let needed_password = session.needs_password;
        // Once a client has logged in, the rest of its pipeline is not held to the deadline for that.
        while !session.is_over
            && session.needs_password == needed_password
            && has_room(session, self.written)
        {
            match self.parser.next(&mut input, session.needs_password) {
                Ok(Some(request)) if session.answer_at_once(request) => {}
                Ok(Some(request)) => session.handle(request).await,
                Ok(None) => break,
                Err(malformed) => session.give_up(malformed).await,
            }
        }
        session.settle().await;
        self.unparsed.start = self.unparsed.end - input.len();
    }

    /// Writes, reads or collects notifications, whichever can be done first.
    ///
    /// The connection reads even while it cannot write: a client may send all of a long pipeline before it reads any reply.
    async fn transfer(&mut self) -> io::Result<()> {
        let unwritten = &self.session.out.bytes[self.written..];
        let mailbox = self.session.mailbox();
        let mail = async {
            let Some(mailbox) = mailbox else { return std::future::pending().await };
            // Notifications stay in the mailbox, and count against its bound, until the socket has taken the rest.
            if unwritten.is_empty() { mailbox.filled().await } else { mailbox.ended().await }
        };
        tokio::select! {
            biased;
            written = self.writer.write(unwritten), if !unwritten.is_empty() => self.advance(written?)?,
            read = self.reader.read(&mut self.input) => {
                self.unparsed = 0..read?;
                self.session.is_over = self.unparsed.is_empty();
                // A client that never pauses must not starve its own notifications.
                if self.session.out.bytes.is_empty() && self.session.mailbox().is_some() {
                    self.session.collect_mail();
                }
            }
            () = mail => self.session.collect_mail(),
        }
        Ok(())
    }

    fn advance(&mut self, written: usize) -> io::Result<()> {
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        self.written += written;
        let output = &mut self.session.out.bytes;
        // Waiting until half is written makes the copying linear.
        if self.written >= output.len() / 2 {
            output.drain(..std::mem::take(&mut self.written));
        }
        if output.is_empty() {
            output.shrink_to(IDLE_BUFFER_BYTES);
        }
        Ok(())
    }

    async fn close(mut self) -> io::Result<()> {
        let max_wait = if self.session.needs_password { LINGER } else { STALL };
        timeout(max_wait, self.writer.write_all(&self.session.out.bytes[self.written..])).await??;
        self.writer.shutdown().await?;
        // Closing with input unread resets the connection, and the client may lose the error that says why.
        timeout(LINGER, tokio::io::copy(&mut self.reader, &mut tokio::io::sink())).await?.map(drop)
    }
}

fn has_room(session: &Session, written: usize) -> bool {
    session.out.bytes.len() - written
        < if session.needs_password { UNAUTHENTICATED_BYTES } else { OUTPUT_BYTES }
}
