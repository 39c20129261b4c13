//! Moves money between two accounts, then audits them from a snapshot.
//!
//! With `bdisk serve` running, start `cargo run --example transfer`, from as many terminals at once as you like.

use bdisk_agent::{Agent, Entry, Error, Result, Ticket};

const OPENING_BALANCE: i64 = 100;

#[tokio::main]
async fn main() -> Result<()> {
    let ticket = std::env::args().nth(1).unwrap_or("bdisk-data/admin.ticket".into());
    let agent = Agent::builder(Ticket::load(ticket)?).mirror("account/").connect().await?;

    // Runs again by itself if another transfer gets in between.
    agent
        .update(async |txn| {
            let ann = balance(txn.get("account/ann").await?)?;
            let bob = balance(txn.get("account/bob").await?)?;
            let amount = if ann >= bob { 30 } else { -30 };
            txn.put("account/ann", (ann - amount).to_string());
            txn.put("account/bob", (bob + amount).to_string());
            Ok(())
        })
        .await?;

    // Commits here, without the server.
    let mut total = 0;
    for account in agent.read(async |txn| txn.scan("account/").await).await? {
        let (name, version, age) =
            (account.key().escape_ascii().to_string(), account.version(), account.age());
        let balance = balance(Some(account))?;
        println!("{name}: {balance} (version {version}, {age:?} old)");
        total += balance;
    }
    println!("total: {total}");
    Ok(())
}

fn balance(account: Option<Entry>) -> Result<i64> {
    let Some(account) = account else { return Ok(OPENING_BALANCE) };
    account.text().unwrap_or_default().parse().map_err(Error::aborted)
}
