//! A departure board: it follows a prefix without sending a byte, and says when it can no longer be trusted.
//!
//! With `bdisk serve` running, start `cargo run --example board`, then try `bdisk put flight/LH400 "gate 12"`.

use std::collections::BTreeMap;

use bdisk_agent::{Agent, Event, Result, Ticket};

#[tokio::main]
async fn main() -> Result<()> {
    let ticket = std::env::args().nth(1).unwrap_or("bdisk-data/listen.ticket".into());
    let agent = Agent::builder(Ticket::load(ticket)?).mirror("flight/").connect().await?;

    let mut board = BTreeMap::new();
    let mut watch = agent.watch("flight/")?;
    loop {
        match watch.next().await {
            Event::Changes(changes) => {
                for change in changes {
                    let flight = change.key().escape_ascii().to_string();
                    match change.value() {
                        Some(status) => board.insert(flight, status.escape_ascii().to_string()),
                        None => board.remove(&flight),
                    };
                }
                println!("--- {} departures", board.len());
                board.iter().for_each(|(flight, status)| println!("{flight:20} {status}"));
            }
            Event::Stale => println!("--- out of date: ask at the desk"),
            Event::Fresh => println!("--- up to date again"),
            _ => {}
        }
    }
}
