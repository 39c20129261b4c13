//! A broker takes an order away from the network, and it commits if the price has stayed within 1%.
//!
//! With `bdisk serve` running: `cargo run --example broker [TICKET]`.

use bdisk_agent::{Agent, Ticket};
use bdisk_offline::{Step, Transaction, Workspace};

const BUY: &str = r#"
    let price = parse_float(get("price/" + params.stock));
    put("order/" + params.order, #{ stock: params.stock, shares: params.shares, price: price });
    price
"#;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let ticket = std::env::args().nth(1).unwrap_or("bdisk-data/admin.ticket".into());
    let agent = Agent::builder(Ticket::load(ticket)?).connect().await?;
    let directory = tempfile::tempdir()?;
    let mut workspace = Workspace::open(&directory)?;

    for (order, later_price) in [(1, "100.5"), (2, "102")] {
        agent.put("price/acme", "100").await?;
        workspace.hoard(&agent, ["price/"]).await?;

        // At the client's, with no network.
        let buy = Step::new("buy", BUY)
            .param("order", order)
            .param("stock", "acme")
            .param("shares", 50)
            .accept("result <= tentative * 1.01");
        println!("{}", workspace.run(Transaction::new().step(buy))?);

        // The market moves, and the broker comes back.
        agent.put("price/acme", later_price).await?;
        for outcome in workspace.sync(&agent).await? {
            println!("{outcome}\n  the price was {}", outcome.steps[0].result);
        }
    }
    Ok(())
}
