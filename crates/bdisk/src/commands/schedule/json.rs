//! `schedule show` for scripts: one row.

use std::io::{self, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bdisk_schedule::{Program, Schedule, Waits};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    schedule: Value,
    #[serde(flatten)]
    waits: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    in_bytes: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    program: Option<Keys<'a>>,
}

pub(super) fn write(
    out: &mut dyn Write,
    schedule: &Schedule,
    program: Option<&Program>,
) -> io::Result<()> {
    let row = Row {
        schedule: json!({
            "rate_bps": schedule.rate_bps,
            "min_cycle_ms": millis(&schedule.min_cycle),
            "datagram_bytes": schedule.datagram_bytes,
            "reports": super::reports_setting(schedule.reports),
            "invalidate_only": schedule.invalidate_only,
            "seal_lag_ms": millis(&schedule.seal_lag),
            "heartbeat_ms": millis(&schedule.heartbeat),
            "redundancy_percent": schedule.redundancy_percent,
            "repeats_ms": schedule.repeats.iter().map(millis).collect::<Value>(),
            "catch_up_percent": schedule.catch_up_percent,
            "disks": disks(schedule, program),
        }),
        waits: program.map(Program::waits).map(waits),
        in_bytes: program.and_then(Program::byte_waits).map(waits),
        program: program.map(Keys),
    };
    serde_json::to_writer(&mut *out, &row)?;
    writeln!(out)
}

fn millis(duration: &Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}

fn disks(schedule: &Schedule, program: Option<&Program>) -> Value {
    let mut loads = program.map(Program::loads).into_iter().flatten();
    let rows = schedule.disks().iter().map(|disk| {
        let mut row = json!({
            "name": disk.name,
            "speed": disk.speed,
            "adaptive": disk.adaptive.is_some(),
            "prefixes": disk.prefixes,
            "listed_keys": disk.keys.len(),
        });
        if let Some(load) = loads.next() {
            row["keys"] = load.keys.into();
            row["read_share"] = load.read_share.into();
            row["air_share"] = load.air_share.into();
        }
        row
    });
    rows.collect()
}

fn waits(waits: Waits) -> Value {
    let Waits { mean_wait, flat_wait, lower_bound, cycle, .. } = waits;
    json!({
        "mean_wait": mean_wait,
        "flat_wait": flat_wait,
        "lower_bound": lower_bound,
        "cycle": cycle,
    })
}

/// A cycle's keys, written as they are generated: there can be billions.
struct Keys<'a>(&'a Program<'a>);

impl Serialize for Keys<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(untagged)]
        enum Key<'a> {
            Text(&'a str),
            Bytes { key_base64: String },
        }

        serializer.collect_seq(self.0.slots().map(|slot| match str::from_utf8(slot.key) {
            Ok(text) => Key::Text(text),
            Err(_) => Key::Bytes { key_base64: BASE64_STANDARD.encode(slot.key) },
        }))
    }
}
