//! Reads outside the mirrors.

use crate::harness::{Cell, catch_up, pairs, patient, text, until};

#[tokio::test]
async fn a_miss_waits_for_the_carousel_when_it_may_not_pull() {
    let cell = Cell::start("[[disk]]\nspeed = 4\nprefixes = [\"hot/\"]").await;
    cell.put(&[("cold/a", "1"), ("hot/b", "2")]).await;
    for builder in [patient(cell.listen_ticket()), cell.builder().pull_after(None)] {
        let agent = builder.connect().await.unwrap();
        catch_up(&cell, &agent).await;
        assert_eq!(text(agent.get("hot/b").await.unwrap()).unwrap(), "2");
        assert_eq!(text(agent.get("cold/a").await.unwrap()).unwrap(), "1");
        assert!(agent.get("hot/absent").await.unwrap().is_none());
        assert_eq!(pairs(&agent.scan("hot/").await.unwrap()), ["hot/b=2"]);
        assert_eq!(agent.stats().uplink_bytes, 0);
    }
}

#[tokio::test]
async fn reports_keep_a_cached_key_current() {
    for schedule in ["", "invalidate_only = true", "reports = \"cycle\"", "reports = \"30ms\""] {
        let cell = Cell::start(schedule).await;
        let (writer, reader) = (cell.mirror().await, cell.builder().connect().await.unwrap());
        assert!(reader.get("k").await.unwrap().is_none());
        for value in [Some("1"), Some("2"), None, Some("3")] {
            match value {
                Some(value) => writer.put("k", value).await.unwrap(),
                None => writer.delete("k").await.unwrap(),
            }
            reader.sync().await.unwrap();
            assert_eq!(text(reader.get("k").await.unwrap()).as_deref(), value, "{schedule}");
        }
        if !schedule.contains("invalidate") {
            assert_eq!(reader.stats().cache_misses, 1, "{schedule}");
        }
    }
}

#[tokio::test]
async fn the_cache_keeps_to_its_budget_and_to_what_is_read_most() {
    let cell = Cell::start("").await;
    let (keys, value) = ((0..100).map(|n| format!("k{n:02}")).collect::<Vec<_>>(), "v".repeat(500));
    cell.put(&keys.iter().map(|key| (key.as_str(), value.as_str())).collect::<Vec<_>>()).await;
    let agent = cell.builder().cache(8000).connect().await.unwrap();
    agent.sync().await.unwrap();
    for key in &keys {
        assert_eq!(text(agent.get(key).await.unwrap()).unwrap(), value);
        agent.get("k00").await.unwrap();
        assert!(agent.stats().cache_bytes <= 8000);
    }
    let stats = agent.stats();
    assert_eq!((stats.cache_misses, stats.cache_hits, stats.cache_evictions), (100, 100, 90));
}

#[tokio::test]
async fn a_mirror_that_is_in_step_stops_hearing_pages() {
    let cell = Cell::start("min_cycle = 0").await;
    let agent = cell.listener().await;
    agent.ready().await.unwrap();
    until(async || {
        let (heard, aired) = (agent.stats().received_bytes, cell.status().await.page_bytes);
        until(async || cell.status().await.page_bytes > aired + 200_000).await;
        heard > 0 && agent.stats().received_bytes - heard < 20_000
    })
    .await;
}
