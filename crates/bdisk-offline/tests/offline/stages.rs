//! Transactions that stay open across syncs.

use bdisk_agent::ErrorKind;
use bdisk_offline::{State, Step, Transaction, Workspace};
use bdisk_wire::uplink::{Admin, Request};

use crate::harness::{Shop, buy, of, rerun, says, sell};

#[tokio::test]
async fn each_sync_adjusts_an_open_transaction_and_only_the_last_writes() {
    let shop = Shop::open(&[("price", "100"), ("stock", "5")]).await;
    let mut workspace = shop.workspace("w").await;
    workspace.stage(of([buy("order")])).unwrap();

    shop.put("price", "100.5").await;
    let outcome = shop.sync(&mut workspace).await;
    assert_eq!((outcome.state, rerun(&outcome)), (State::Open, vec!["buy"]));
    assert_eq!(shop.get("order").await, None);

    let bill = Step::new("bill", r#"put("bill", results.buy * 2.0)"#).after("buy");
    workspace.run(of([bill])).unwrap();
    let outcome = shop.sync(&mut workspace).await;
    assert_eq!((outcome.state, rerun(&outcome)), (State::Committed, vec![]));
    assert_eq!(shop.get("bill").await.unwrap(), "201.0");
    assert_eq!(shop.status().await.offline_open, 0);
}

#[tokio::test]
async fn a_doomed_transaction_is_refused_before_its_end() {
    let shop = Shop::open(&[("price", "100")]).await;
    let mut workspace = shop.workspace("w").await;
    workspace.stage(of([buy("order")])).unwrap();
    shop.put("price", "102").await;
    assert_eq!(shop.sync(&mut workspace).await.state, State::Refused);
}

#[tokio::test]
async fn a_dropped_step_takes_what_derives_from_it() {
    let shop = Shop::open(&[("price", "100"), ("stock", "5")]).await;
    let mut workspace = shop.workspace("w").await;
    let tax = Step::new("tax", r#"put("tax", 1)"#).after("buy");
    let copy = Step::new("copy", r#"put("copy", get("tax"))"#);
    workspace.stage(of([buy("order"), sell(1), tax, copy])).unwrap();
    workspace.run(Transaction::new().drop_step("buy")).unwrap();

    shop.put("price", "200").await;
    let outcome = shop.sync(&mut workspace).await;
    assert_eq!((outcome.state, outcome.steps.len()), (State::Committed, 1));
    assert_eq!((shop.get("stock").await.unwrap(), shop.get("copy").await), ("4".into(), None));
}

#[tokio::test]
async fn a_replacement_device_carries_on() {
    let shop = Shop::open(&[("price", "100"), ("stock", "5")]).await;
    let (ann, bob) = (shop.clerk("ann", "", false).await, shop.clerk("bob", "", false).await);
    let mut lost = shop.workspace("lost").await;
    let id = lost.stage(of([buy("order")])).unwrap().id;
    lost.sync(&ann).await.unwrap();
    let shop = shop.restart().await;

    let mut new = Workspace::open(shop.path("new")).unwrap();
    says(new.resume(&bob, None).await.unwrap_err(), &["no open transaction"]);
    assert_eq!(new.resume(&bob, Some(&id)).await.unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(new.resume(&ann, None).await.unwrap().steps[0].result, "100.0");
    new.hoard(&ann, ["stock"]).await.unwrap();
    new.run(of([sell(1)])).unwrap();
    assert_eq!(new.sync(&ann).await.unwrap()[0].state, State::Committed);
    assert_eq!(shop.get("order").await.unwrap(), "100.0");

    lost.run(of([sell(2)])).unwrap();
    says(&lost.sync(&ann).await.unwrap()[0], &["another device"]);
    assert_eq!(shop.get("stock").await.unwrap(), "4");
}

#[tokio::test]
async fn what_was_sent_before_a_restore_is_unknown_and_never_applied_again() {
    let shop = Shop::open(&[("stock", "5")]).await;
    let (mut lost, mut unsent) = (shop.workspace("lost").await, shop.workspace("unsent").await);
    lost.stage(of([sell(1).accept("true")])).unwrap();
    shop.sync(&mut lost).await;
    unsent.run(of([sell(2)])).unwrap();
    let mut new = Workspace::open(shop.path("new")).unwrap();
    new.resume(&shop.office, None).await.unwrap();
    new.run(Transaction::new()).unwrap();
    assert_eq!(shop.sync(&mut new).await.state, State::Committed);

    let shop = shop.restore().await;
    let agent = shop.builder().connect().await.unwrap();
    lost.run(Transaction::new()).unwrap();
    assert_eq!(lost.sync(&agent).await.unwrap()[0].state, State::Unknown);
    assert_eq!(unsent.sync(&agent).await.unwrap()[0].state, State::Committed);
    assert_eq!(unsent.get("stock").unwrap().unwrap(), b"2");
}

#[tokio::test]
async fn what_belongs_to_a_revoked_ticket_can_be_given_up_and_the_queue_goes_on() {
    let shop = Shop::open(&[("stock", "5")]).await;
    let mut workspace = shop.workspace("w").await;
    workspace.stage(of([sell(1)])).unwrap();
    workspace.sync(&shop.clerk("old", "", false).await).await.unwrap();
    shop.call(Request::Admin(Admin::RevokeTicket("old".into()))).await;

    let new = shop.clerk("new", "", false).await;
    workspace.run(Transaction::new()).unwrap();
    says(workspace.sync(&new).await.unwrap_err(), &["belongs to the ticket old"]);
    workspace.abort().unwrap();
    workspace.run(of([sell(2)])).unwrap();
    assert_eq!(workspace.sync(&new).await.unwrap()[0].state, State::Committed);
    assert_eq!(shop.get("stock").await.unwrap(), "3");
}
