//! Recognising a pooler that lends sessions for a transaction at a time.
//!
//! Behind one, locks would pass between servers, and settings to the pool's other clients.

use std::io;

use tokio_postgres::{Client, SimpleQueryMessage};

use super::libpq::plain;

const ROUNDS: usize = 3;

/// Fails unless each of two connections keeps a process of PostgreSQL to itself. A pool that lends its latest process
/// gives both the same, and one that takes turns gives each several. The queries leave nothing in a session.
pub(super) async fn refuse(first: &Client, second: &Client) -> io::Result<()> {
    let own = [process(first).await?, process(second).await?];
    let mut is_direct = own[0] != own[1];
    for index in [1, 0, 0, 1].repeat(ROUNDS) {
        is_direct = is_direct && process([first, second][index]).await? == own[index];
    }
    if is_direct {
        return Ok(());
    }
    let cause = "a pooler there shares sessions between its clients, and a server's locks need a session of its \
                 own; connect to PostgreSQL directly, or through a pool in session mode";
    Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
}

async fn process(client: &Client) -> io::Result<Option<String>> {
    let answer = client.simple_query("select pg_backend_pid()").await.map_err(plain)?;
    Ok(answer.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(Into::into),
        _ => None,
    }))
}
