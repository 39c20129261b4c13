//! Many agents miss the same report, and only a request can bring it back.

use bdisk_agent_core::Config;
use bdisk_sim::world::Link;

use crate::harness::{Cell, key, ms};

#[test]
fn a_thousand_agents_that_miss_one_report_cause_few_repairs() {
    let mut cell = Cell::new("rate = \"2mbit\"\nrepeats = []", 0);
    let link = Link { latency: ms(1), ..Link::default() };
    let agents: Vec<_> =
        (0..1000).map(|_| cell.world.add_agent(Config::default(), link.clone())).collect();
    for &agent in &agents {
        // An agent asks for repairs only on a connection that it has anyway.
        let (core, now) = cell.world.act(agent);
        core.handle_sync(now).unwrap();
    }
    cell.run(ms(50));

    let deaf_until = cell.world.now() + ms(150);
    agents.iter().for_each(|&agent| cell.world.link(agent).deaf_until = deaf_until);
    cell.put(key(0), vec![1]);
    cell.run(ms(500));

    for &agent in &agents {
        let stats = cell.stats(agent);
        assert_eq!((stats.report, stats.gaps, stats.reloads), (1, 1, 0));
    }
    let status = cell.status();
    println!("{} asked, {} granted", status.repairs_asked, status.repairs_granted);
    assert!((1..=4).contains(&status.repairs_granted), "{status:?}");
    assert!(status.repairs_asked < 250, "{status:?}");
}
