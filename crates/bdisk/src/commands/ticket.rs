//! `bdisk ticket`: who may do what, changed on a running server.

use bdisk_server::TicketInfo;
use bdisk_text::escape;
use bdisk_wire::uplink::{Admin, Request};
use serde_json::json;

use crate::connect::Reach;
use crate::output::Output;
use crate::uplink_client::UplinkClient;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Print a new ticket, which is secret and cannot be printed again
    Issue {
        /// A name for its holder
        name: String,
        /// Let it write the keys under this prefix; may be repeated, and '' is every key
        #[arg(long, value_name = "PREFIX")]
        write: Vec<String>,
        /// Let its offline transactions take leases, which make others wait
        #[arg(long)]
        lease: bool,
        /// List only the cell that issues it, so that its holder never moves to another
        #[arg(long)]
        one_cell: bool,
        #[command(flatten)]
        reach: Reach,
    },
    /// Print the tickets and what each may write
    List {
        #[command(flatten)]
        reach: Reach,
    },
    /// Take the uplink from a ticket, and end its connections
    Revoke {
        /// The name that it was issued under
        name: String,
        #[command(flatten)]
        reach: Reach,
    },
    /// Replace the key of an encrypted broadcast, which shuts out revoked and listen-only tickets
    Rotate {
        #[command(flatten)]
        reach: Reach,
    },
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    match args {
        Args::Issue { name, write, lease, one_cell, reach } => {
            let request = Request::Admin(match lease {
                true => Admin::IssueLeasingTicket { name: name.clone(), write },
                false => Admin::IssueTicket { name: name.clone(), write },
            });
            let mut ticket = UplinkClient::open(&reach).await?.text(request).await?;
            if one_cell {
                ticket = bdisk_net::Ticket::parse(&ticket)?.first_cell().to_toml();
            }
            if out.json {
                out.row(&json!({ "name": name, "ticket": ticket }))
            } else {
                out.line(ticket.trim_end())
            }
        }
        Args::List { reach } => {
            let request = Request::Admin(Admin::ListTickets);
            let tickets: Vec<TicketInfo> = UplinkClient::open(&reach).await?.json(request).await?;
            tickets.iter().try_for_each(|ticket| match out.json {
                true => out.row(ticket),
                false => out.line(format_args!("{}\t{}", ticket.name, rights(ticket))),
            })
        }
        Args::Revoke { name, reach } => {
            let news = format!("revoked {}", escape(name.as_bytes()));
            change(&reach, Admin::RevokeTicket(name), &news, out).await
        }
        Args::Rotate { reach } => {
            let news =
                "rotated the broadcast key; agents with no uplink need the new listen.ticket";
            change(&reach, Admin::RotateKey, news, out).await
        }
    }
}

async fn change(reach: &Reach, request: Admin, news: &str, out: Output) -> anyhow::Result<()> {
    UplinkClient::open(reach).await?.done(Request::Admin(request)).await?;
    if out.json { out.row(&json!({ "ok": true })) } else { out.line(news) }
}

fn rights(ticket: &TicketInfo) -> String {
    match ticket {
        TicketInfo { admin: true, .. } => "admin".into(),
        TicketInfo { lease: true, .. } => format!("{}; takes leases", write_rights(ticket)),
        _ => write_rights(ticket),
    }
}

fn write_rights(ticket: &TicketInfo) -> String {
    if ticket.write.is_empty() {
        "reads only".into()
    } else if ticket.write.iter().any(String::is_empty) {
        "writes every key".into()
    } else {
        format!("writes {}", escape(ticket.write.join(", ").as_bytes()))
    }
}
