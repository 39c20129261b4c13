//! Who may use the uplink, and for what.

use std::fs;

use bdisk_agent::{ErrorKind, Result, Ticket};
use bdisk_agent_driver::{Connection, ticket_fields};
use bdisk_net::{Secret, UplinkAccess};
use bdisk_wire::uplink::{Admin, RefusalKind, Reply, Request};

use super::peer::{Peer, admin, assert_refusal, commit, issue};
use crate::harness::{Cell, pairs, patient};

fn altered(ticket: &Ticket, alter: impl FnOnce(&mut UplinkAccess)) -> Ticket {
    let mut fields = ticket_fields(ticket).clone();
    alter(fields.uplink.as_mut().unwrap());
    fields.to_toml().parse().unwrap()
}

async fn put(ticket: &Ticket, keys: &[&str]) -> Result<()> {
    let mut txn = patient(ticket.clone()).connect().await?.begin();
    keys.iter().for_each(|key| txn.put(key, "v"));
    txn.commit().await.map(drop)
}

#[track_caller]
fn assert_denied<T: std::fmt::Debug>(result: Result<T>, phrase: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == ErrorKind::Denied && error.to_string().contains(phrase), "{error:?}");
}

#[tokio::test]
async fn without_a_valid_ticket_nothing_is_committed() {
    let cell = Cell::start("").await;
    let mut stranger = Peer::stranger(&cell.admin_ticket()).await;
    stranger.send([Request::Commit(commit(cell.status().await.epoch, 1))]).await;
    assert_refusal(stranger.greeting().await.unwrap_err(), RefusalKind::Denied, "ticket");

    assert_denied(put(&cell.listen_ticket(), &["k"]).await, "listen");
    let guessed = altered(&cell.admin_ticket(), |access| access.token = Secret::random());
    assert_denied(put(&guessed, &["k"]).await, "never issued");
    assert_eq!(cell.status().await.report, 0);
}

#[tokio::test]
async fn a_ticket_writes_only_its_prefixes_and_manages_nothing() {
    let cell = Cell::start("").await;
    cell.put(&[("price", "1")]).await;
    let bidder = issue(&cell, "bidder", &["bid/", "note/"]).await;
    for keys in [&["price"][..], &["bid"], &["bid/1", "price"]] {
        assert_denied(put(&bidder, keys).await, "may not write");
    }
    let posing = altered(&bidder, |access| access.name = "admin".into());
    let agent = patient(posing).connect().await.unwrap();
    assert_denied(agent.delete("price").await, "bidder may not write price");
    assert_denied(put(&issue(&cell, "reader", &[]).await, &["bid/1"]).await, "may not write");

    let mut connection = Connection::open(&bidder).await.unwrap();
    for request in [
        Admin::IssueTicket { name: "mine".into(), write: vec![String::new()] },
        Admin::ListTickets,
        Admin::RevokeTicket("admin".into()),
        Admin::RotateKey,
        Admin::Backup,
    ] {
        assert_denied(connection.call(Request::Admin(request)).await, "admin.ticket");
    }
    put(&bidder, &["bid/2", "note/2"]).await.unwrap();
    let all = cell.mirror().await.scan("").await.unwrap();
    assert_eq!(pairs(&all), ["bid/2=v", "note/2=v", "price=1"]);
}

#[tokio::test]
async fn revoking_ends_open_connections_and_is_for_good() {
    let mut cell = Cell::start("").await;
    let (ticket, other) = (issue(&cell, "gone", &[""]).await, issue(&cell, "kept", &[""]).await);
    let (open, mut kept) = (Peer::with(&ticket).await.unwrap(), Peer::with(&other).await.unwrap());
    admin(&cell, Admin::RevokeTicket("gone".into())).await.unwrap();
    open.assert_ended(RefusalKind::Denied, "revoked").await;
    assert!(matches!(kept.call(Request::Sync).await, Reply::Synced(_)));
    assert_denied(put(&ticket, &["k"]).await, "revoked");

    // Neither a restart nor a new ticket of the same name brings it back.
    cell.stop().await;
    cell.resume().await;
    issue(&cell, "gone", &[""]).await;
    assert_denied(put(&ticket, &["k"]).await, "revoked");
    assert_eq!(cell.status().await.report, 0);
    put(&other, &["k"]).await.unwrap();
}

#[tokio::test]
async fn an_agent_refuses_an_uplink_with_another_certificate() {
    let (cell, other) = (Cell::start("").await, Cell::start("").await);
    let address = other.server().uplink_address();
    let misled = altered(&cell.admin_ticket(), |access| access.address = address);
    assert_denied(put(&misled, &["k"]).await, "certificate");
    assert_eq!(other.status().await.uplink_bytes, 0);
}

#[tokio::test]
async fn tokens_are_stored_as_hashes_and_never_shown() {
    let cell = Cell::start("").await;
    let ticket = issue(&cell, "bidder", &["bid/"]).await;
    let file = ticket_fields(&ticket).to_toml();
    let token = file.lines().find_map(|line| line.strip_prefix("token = ")).unwrap();
    let agent = patient(ticket.clone()).connect().await.unwrap();
    let list = admin(&cell, Admin::ListTickets).await.unwrap();
    let keyring = fs::read_to_string(cell.config.data.join("keyring.toml")).unwrap();
    assert!(keyring.contains("bidder") && format!("{list:?}").contains("bidder"));
    let shown = format!("{keyring} {list:?} {ticket:?} {agent:?} {:?}", cell.status().await);
    assert!(!shown.contains(token.trim_matches('"')));
    assert!(
        !shown.contains(&format!("{:?}", ticket_fields(&ticket).uplink.as_ref().unwrap().token.0))
    );
}

#[cfg(unix)]
#[tokio::test]
async fn secrets_and_data_are_for_their_owner_alone() {
    use std::os::unix::fs::PermissionsExt;

    let cell = Cell::start("").await;
    let mode = |name| fs::metadata(cell.config.data.join(name)).unwrap().permissions().mode();
    for _ in ["as first written", "as rewritten"] {
        assert_eq!(["keyring.toml", "admin.ticket", "listen.ticket"].map(mode), [0o100600; 3]);
        assert_eq!([".", "store"].map(|name| mode(name) & 0o777), [0o700; 2]);
        admin(&cell, Admin::RotateKey).await.unwrap();
    }
}
