//! What the server runs again, and what it makes of the results.

use std::time::Duration;

use bdisk_offline::{State, Step};
use bdisk_schedule::Reports;
use tokio::task::JoinSet;

use crate::harness::{Shop, buy, of, rerun, says, sell};

#[tokio::test]
async fn a_purchase_commits_within_its_tolerance_and_is_refused_beyond() {
    let shop = Shop::open(&[("price", "100")]).await;
    let (mut early, mut late) = (shop.workspace("early").await, shop.workspace("late").await);
    early.run(of([buy("order/1")])).unwrap();
    late.run(of([Step::new("note", r#"put("note", "x")"#), buy("order/2")])).unwrap();

    shop.put("price", "100.5").await;
    let outcome = shop.sync(&mut early).await;
    assert_eq!((outcome.state, &*outcome.steps[0].result), (State::Committed, "100.5"));
    assert_eq!(shop.get("order/1").await.unwrap(), "100.5");
    assert_eq!(early.get("order/1").unwrap().unwrap(), b"100.5");

    shop.put("price", "102").await;
    let outcome = shop.sync(&mut late).await;
    assert_eq!((outcome.state, &*outcome.steps[1].result), (State::Refused, "102.0"));
    says(&outcome, &["\"buy\"", "result <= tentative * 1.01", "102.0", "100.0"]);
    assert_eq!((shop.get("order/2").await, shop.get("note").await), (None, None));
    assert_eq!(late.get("order/2").unwrap(), None);
}

#[tokio::test]
async fn one_changed_key_runs_exactly_its_readers_and_their_dependants() {
    let shop = Shop::open(&[("a", "1"), ("b", "1")]).await;
    let mut workspace = shop.workspace("w").await;
    let step = |name, script| Step::new(name, script).accept("true");
    workspace
        .run(of([
            step("joins", "results.reads_b + results.child").after("reads_b").after("child"),
            step("reads_a", r#"put("copy", get("a")); get("a")"#),
            step("reads_b", r#"get("b")"#),
            step("child", "results.reads_a").after("reads_a"),
            step("reads_copy", r#"get("copy")"#),
            step("child_of_b", "results.reads_b").after("reads_b"),
            step("scans_a", r#"scan("a").len()"#),
        ]))
        .unwrap();

    shop.put("a", "2").await;
    let outcome = shop.sync(&mut workspace).await;
    assert_eq!(rerun(&outcome), ["reads_a", "child", "joins", "reads_copy", "scans_a"]);
    assert_eq!(outcome.steps[3].result, "\"12\"");
    assert_eq!(shop.status().await.steps_rerun, 5);
}

#[tokio::test]
async fn a_step_that_runs_again_may_read_what_was_never_hoarded() {
    let shop = Shop::open(&[("link", "none"), ("far/1", "x"), ("far/2", "y")]).await;
    let mut workspace = bdisk_offline::Workspace::open(shop.path("w")).unwrap();
    workspace.hoard(&shop.office, ["link"]).await.unwrap();
    let script = r#"if get("link") == "none" { 0 } else { scan(get("link")).len() }"#;
    workspace.run(of([Step::new("follow", script).accept("true")])).unwrap();
    says(
        workspace.run(of([Step::new("far", r#"get("far/1")"#)])).unwrap_err(),
        &["not in the hoard"],
    );

    shop.put("link", "far/").await;
    assert_eq!(shop.sync(&mut workspace).await.steps[0].result, "2");
}

#[tokio::test]
async fn an_irrelevant_read_is_not_validated_and_takes_what_derives_from_it() {
    let shop = Shop::open(&[("advert", "old"), ("price", "100")]).await;
    let mut workspace = shop.workspace("w").await;
    let look = Step::new("look", r#"put("seen", get("advert")); get("advert")"#).irrelevant("adv");
    says(workspace.run(of([look.clone()])).unwrap_err(), &["every step would be dropped"]);
    let quote = Step::new("quote", r#"put("quoted", results.look)"#).after("look");
    let copy = Step::new("copy", r#"put("copied", get("seen"))"#);
    let outcome = workspace.run(of([look, quote, buy("order").irrelevant("adv"), copy])).unwrap();
    let dropped: Vec<_> = outcome.dropped.iter().map(|step| &step.name).collect();
    assert_eq!(dropped, ["look", "quote", "copy"]);
    assert_eq!(outcome.dropped[0].result, "\"old\"");

    shop.put("advert", "new").await;
    let outcome = shop.sync(&mut workspace).await;
    assert_eq!((outcome.state, rerun(&outcome)), (State::Committed, vec![]));
    let keys = shop.office.scan("").await.unwrap();
    let keys: Vec<_> = keys.iter().map(|entry| entry.key()).collect();
    assert_eq!(keys, ["advert", "order", "price"].map(str::as_bytes));
}

#[tokio::test(flavor = "multi_thread")]
async fn twenty_agents_never_oversell() {
    // With slow reports, the server's newest commits are not on its disks yet.
    for reports in [Reports::Immediate, Reports::Every(Duration::from_millis(100))] {
        let shop = Shop::open_with(&[("stock", "100")], |c| c.schedule.reports = reports).await;
        let mut workspaces = Vec::new();
        for index in 0..20 {
            let mut workspace = shop.workspace(&format!("w{index}")).await;
            workspace.run(of([sell(7)])).unwrap();
            workspaces.push((workspace, shop.office.clone()));
        }
        let mut syncs = JoinSet::new();
        for (mut workspace, agent) in workspaces {
            syncs.spawn(async move { workspace.sync(&agent).await.unwrap()[0].state });
        }
        let sold = syncs.join_all().await.into_iter().filter(|&state| state == State::Committed);
        assert_eq!((sold.count(), shop.get("stock").await.unwrap()), (14, "2".into()));
    }
}

#[tokio::test]
async fn an_endless_script_is_stopped_while_other_commits_go_on() {
    let shop = Shop::open(&[("mood", "calm")]).await;
    let mut workspace = shop.workspace("w").await;
    let script = "put(\"spun\", 1);\nwhile get(\"mood\") != \"calm\" { loop {} }";
    workspace.run(of([Step::new("spin", script)])).unwrap();
    shop.put("mood", "wild").await;

    let others = async {
        while shop.status().await.offline_refused == 0 {
            shop.put("other", "x").await;
        }
    };
    let (outcome, ()) = tokio::join!(shop.sync(&mut workspace), others);
    says(&outcome, &["refused", "step \"spin\", line 2", "1,000,000 operations"]);
    assert_eq!((shop.get("spun").await, shop.get("other").await), (None, Some("x".into())));
}

#[tokio::test]
async fn steps_have_only_the_rights_of_the_ticket() {
    let shop = Shop::open(&[("target", "order/1")]).await;
    let clerk = shop.clerk("clerk", "order/", false).await;
    let mut workspace = shop.workspace("w").await;
    workspace.run(of([Step::new("note", r#"put(get("target"), "x")"#)])).unwrap();

    shop.put("target", "price").await;
    let outcomes = workspace.sync(&clerk).await.unwrap();
    says(&outcomes[0], &["refused", "step \"note\"", "clerk may not write price"]);
    assert_eq!(shop.get("price").await, None);
}

#[tokio::test]
async fn an_agent_with_no_uplink_runs_steps_again_by_itself() {
    let shop = Shop::open(&[("price", "100")]).await;
    let mut workspace = shop.workspace("w").await;
    workspace.run(of([buy("order")])).unwrap();
    let listener = async || {
        let listener = shop.builder().listen_only().connect().await.unwrap();
        while listener.stats().report < shop.status().await.report {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        listener
    };

    shop.put("price", "100.5").await;
    let outcome = workspace.sync(&listener().await).await.unwrap().remove(0);
    assert_eq!((outcome.state, rerun(&outcome)), (State::Tentative, vec!["buy"]));
    assert_eq!(workspace.get("order").unwrap().unwrap(), b"100.5");

    // This is within 1% of the adjusted price, but not of the first.
    shop.put("price", "101.2").await;
    says(&workspace.sync(&listener().await).await.unwrap()[0], &["refused", "101.2", "100.0"]);
    assert_eq!(shop.status().await.offline_refused, 0);
}
