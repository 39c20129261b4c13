//! Tentative commits in order, and syncs that are repeated.

use std::fs;

use bdisk_agent::ErrorKind;
use bdisk_offline::State::{Aborted, Committed, Refused};
use bdisk_offline::{Step, Workspace};

use crate::harness::{Shop, buy, of, rerun, says, sell, states};

#[tokio::test]
async fn what_read_a_refused_transaction_is_aborted_with_it() {
    let shop = Shop::open(&[("price", "100"), ("stock", "5")]).await;
    let mut workspace = shop.workspace("w").await;
    let copy = |from, to| {
        Step::new("copy", "put(params.to, get(params.from))").param("from", from).param("to", to)
    };
    for step in [buy("order"), sell(1), copy("order", "invoice"), copy("invoice", "mail"), sell(1)]
    {
        workspace.run(of([step])).unwrap();
    }

    shop.put("price", "200").await;
    let outcomes = workspace.sync(&shop.office).await.unwrap();
    assert_eq!(states(&outcomes), [Refused, Committed, Aborted, Aborted, Committed]);
    says(&outcomes[3], &["depends on transaction 1"]);
    assert_eq!(rerun(&outcomes[4]), [""; 0]);
    assert_eq!((shop.get("stock").await.unwrap(), shop.get("invoice").await), ("3".into(), None));
    assert_eq!(workspace.sync(&shop.office).await.unwrap(), []);
}

#[tokio::test]
async fn a_transaction_that_fails_on_the_hoard_changes_nothing() {
    let shop = Shop::open(&[("stock", "5")]).await;
    let mut workspace = shop.workspace("w").await;
    workspace.run(of([sell(4)])).unwrap();

    assert_eq!(workspace.run(of([sell(4)])).unwrap_err().kind(), ErrorKind::Aborted);
    assert_eq!(workspace.get("stock").unwrap().unwrap(), b"1");
    assert_eq!(workspace.abort().unwrap().state, Aborted);
    assert_eq!(workspace.get("stock").unwrap().unwrap(), b"5");
}

#[tokio::test]
async fn a_sync_whose_answers_were_lost_collects_them_after_a_restart() {
    let shop = Shop::open(&[("price", "100"), ("stock", "10")]).await;
    let mut workspace = shop.workspace("w").await;
    workspace.run(of([sell(1)])).unwrap();
    workspace.run(of([buy("order")])).unwrap();
    let before = fs::read(shop.path("w/queue")).unwrap();
    shop.put("stock", "7").await;
    shop.put("price", "200").await;
    let first = workspace.sync(&shop.office).await.unwrap();
    assert_eq!(states(&first), [Committed, Refused]);

    // The refusal stands, although the transaction would pass now.
    shop.put("price", "100").await;
    drop(workspace);
    fs::write(shop.path("w/queue"), before).unwrap();
    let shop = shop.restart().await;
    let mut workspace = Workspace::open(shop.path("w")).unwrap();
    assert_eq!(workspace.sync(&shop.office).await.unwrap(), first);
    assert_eq!((shop.get("stock").await.unwrap(), shop.get("order").await), ("6".into(), None));
}

#[tokio::test]
async fn a_workspace_stays_with_its_server() {
    let (shop, other) = (Shop::open(&[]).await, Shop::open(&[]).await);
    says(shop.workspace("w").await.sync(&other.office).await.unwrap_err(), &["another server"]);
}
