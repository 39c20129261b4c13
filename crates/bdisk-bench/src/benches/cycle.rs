//! Three disks, as a socket hears them.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use bdisk_agent_driver::PageTap;
use bdisk_wire::Blob;

use crate::rig::Rig;
use crate::row::quantile;
use crate::servers::Ours;
use crate::{Row, data};

/// Name, speed and keys.
const DISKS: [(&str, usize, usize); 3] = [("a", 4, 1000), ("b", 2, 2000), ("c", 1, 8000)];

pub(super) async fn run(rig: &Rig) -> Result<Vec<Row>> {
    let (rate_mbit, divisor) = rig.scale((100, 1), (10, 50));
    let disks = DISKS
        .map(|(name, speed, _)| format!("[[disk]]\nspeed = {speed}\nprefixes = [\"{name}\"]\n"));
    let schedule = format!(
        "rate = \"{rate_mbit}mbit\"\nmin_cycle = 0\ncatch_up = 0\n{}{}",
        disks[0], disks[1]
    );
    let keys = DISKS
        .iter()
        .flat_map(|&(name, _, keys)| (0..keys / divisor).map(move |n| format!("{name}{n:015}")));
    let ours = Ours::start(rig, &schedule, keys.zip((0..).map(data::value))).await?;

    let (mut rates, mut fast, mut medium, mut spacing) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for _ in 0..rig.rounds() {
        let (mbit, slots) = listen(rig, &ours).await?;
        let gaps = |disk: usize| {
            let keys =
                slots.iter().filter(move |(key, _)| key.starts_with(DISKS[disk].0.as_bytes()));
            keys.flat_map(|(_, slots)| slots.windows(2).map(|pair| (pair[1] - pair[0]) as f64))
        };
        let [a, b, cycle] =
            [0, 1, 2].map(|disk| gaps(disk).sum::<f64>() / gaps(disk).count() as f64);
        ensure!((a + b + cycle).is_finite(), "a disk did not come round twice");
        rates.push((mbit, f64::from(rate_mbit)));
        fast.push((cycle / a, DISKS[0].1 as f64));
        medium.push((cycle / b, DISKS[1].1 as f64));
        spacing.push((quantile(gaps(0), 1.0), a));
    }
    let rows = [
        Row::more("rate at a socket", "Mbit/s", "the schedule", &rates).target(0.95),
        Row::more("airings of the fast disk", "a cycle", "the schedule", &fast),
        Row::more("airings of the medium disk", "a cycle", "the schedule", &medium),
        Row::less("longest gap between airings of a fast key", "pages", "the mean gap", &spacing),
    ];
    Ok(rows.map(|row| row.arranged("one socket in both groups")).into())
}

/// The rate, and for each key the numbers of the pages that carried its value.
async fn listen(rig: &Rig, ours: &Ours) -> Result<(f64, BTreeMap<Blob, Vec<usize>>)> {
    let mut tap = PageTap::open(&ours.ticket()?)?;
    let (mut slots, mut pages) = (BTreeMap::<Blob, Vec<usize>>::new(), 0);
    let (started, duration) = (Instant::now(), rig.duration(4));
    while started.elapsed() < duration {
        for page in
            tap.hear().await.map_err(|reason| anyhow!("a datagram was dropped: {reason:?}"))?
        {
            pages += 1;
            for row in page.rows.into_iter().filter(|row| row.value.is_some()) {
                slots.entry(row.key).or_default().push(pages);
            }
        }
    }
    Ok((tap.bytes as f64 * 8e-6 / started.elapsed().as_secs_f64(), slots))
}
