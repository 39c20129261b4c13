//! A reading in the OpenMetrics text format, which Prometheus scrapes.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use serde_json::Value;

use super::catalogue::{COMMON, DISK, Metric};
use super::subject::Reading;

pub(super) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) fn encode(reading: Reading) -> String {
    let mut registry = Registry::with_prefix(format!("bdisk_{}", reading.role));
    registry.register_collector(Box::new(reading));
    let mut body = String::new();
    text::encode(&mut body, &registry).expect("writing to a string cannot fail");
    body
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for metric in COMMON.iter().chain(self.catalogue) {
            // What is not known, such as the age before anything is heard, is left out rather than given as zero.
            if let Some(value) = metric.value(&self.json) {
                let out = encoder.encode_descriptor(metric.name, metric.help, None, metric.kind)?;
                sample(out, metric, value)?;
            }
        }
        let Some(Value::Array(disks)) = self.json.get("disks") else { return Ok(()) };
        for metric in DISK {
            let mut family =
                encoder.encode_descriptor(metric.name, metric.help, None, metric.kind)?;
            for disk in disks {
                if let (Some(name), Some(value)) = (disk["name"].as_str(), metric.value(disk)) {
                    sample(family.encode_family(&[("disk", name)])?, metric, value)?;
                }
            }
        }
        Ok(())
    }
}

fn sample(mut out: MetricEncoder, metric: &Metric, value: f64) -> fmt::Result {
    match metric.kind {
        MetricType::Counter => out.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None),
        _ if value.fract() == 0.0 => out.encode_gauge(&(value as i64)),
        _ => out.encode_gauge(&value),
    }
}

#[cfg(test)]
mod tests {
    use bdisk_server::Status;
    use bdisk_wire::air::DiskNotice;

    use super::*;

    #[test]
    fn counters_gauges_units_and_labels_are_as_prometheus_expects() {
        let mut status = Status::default();
        (status.accepted, status.uptime_ms) = (7, 1500);
        let name = "a\"b\\c\nd".into();
        status.program.disks.push(DiskNotice { name, turns: 3, ..DiskNotice::default() });
        let text = encode(Reading::of_server(Some(status)));
        for line in [
            "# TYPE bdisk_server_accepted counter",
            "bdisk_server_accepted_total 7",
            "# TYPE bdisk_server_uptime_seconds gauge",
            "bdisk_server_uptime_seconds 1.5",
            "bdisk_server_healthy 1",
            r#"bdisk_server_disk_turns_total{disk="a\"b\\c\nd"} 3"#,
            "# EOF",
        ] {
            assert!(text.lines().any(|own| own == line), "no {line} in\n{text}");
        }
    }
}
