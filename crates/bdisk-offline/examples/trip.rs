//! A trip is booked leg by leg. The first leg falls back to another seat, and a lease holds the last seat of the
//! second against a rival.
//!
//! With `bdisk serve` running: `cargo run --example trip [TICKET]`.

use std::time::Duration;

use bdisk_agent::{Agent, Ticket};
use bdisk_offline::{Lease, LeaseMode, Outcome, Step, Transaction, Workspace};

const BOOK: &str = r#"
    for seat in params.seats {
        let key = `seats/${params.leg}/${seat}`;
        let free = parse_int(get(key));
        if free > 0 {
            put(key, free - 1);
            return seat;
        }
    }
    throw `${params.leg} is sold out`;
"#;

/// Books the first of `seats` that is free. Any of them will do.
fn book(leg: &str, seats: &[&str]) -> Step {
    Step::new(leg, BOOK).param("leg", leg).param("seats", seats).accept("result in params.seats")
}

fn show(outcomes: Vec<Outcome>) {
    for outcome in outcomes {
        println!("{outcome}");
        for step in outcome.steps {
            println!("  {}: {} (first {})", step.name, step.result, step.tentative);
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let ticket = Ticket::load(std::env::args().nth(1).unwrap_or("bdisk-data/admin.ticket".into()))?;
    let agent = Agent::builder(ticket.clone()).connect().await?;
    let rival = Agent::builder(ticket).timeout(Duration::from_secs(2)).connect().await?;
    for (seat, free) in [
        ("oslo-rome/window", "1"),
        ("oslo-rome/aisle", "30"),
        ("rome-cairo/aisle", "1"),
        ("cairo-lagos/aisle", "30"),
    ] {
        agent.put(format!("seats/{seat}"), free).await?;
    }
    let directory = tempfile::tempdir()?;
    let mut workspace = Workspace::open(&directory)?;
    workspace.hoard(&agent, ["seats/"]).await?;

    // Two legs on the train. At a station, a sync validates them and takes the lease.
    let scarce = Lease::prefix("seats/rome-cairo/", LeaseMode::Write, Duration::from_secs(600));
    let first_legs = Transaction::new()
        .step(book("oslo-rome", &["window", "aisle"]))
        .step(book("rome-cairo", &["aisle"]))
        .lease(scarce);
    workspace.stage(first_legs)?;
    show(workspace.sync(&agent).await?);

    // The rival gets the window seat, but not the leased one.
    agent.put("seats/oslo-rome/window", "0").await?;
    if let Err(error) = rival.put("seats/rome-cairo/aisle", "0").await {
        println!("the rival: {error}");
    }

    workspace.run(Transaction::new().step(book("cairo-lagos", &["aisle"]).after("rome-cairo")))?;
    show(workspace.sync(&agent).await?);
    Ok(())
}
