//! Every metric: the field of `/status` that it comes from, its type, and what it means.
//!
//! Names get the prefix `bdisk_server_` or `bdisk_agent_`, and counters the suffix `_total`. Alerts are written
//! against them: add, never rename.

use prometheus_client::metrics::MetricType;
use serde_json::Value;

#[derive(Debug)]
pub(super) struct Metric {
    field: &'static str,
    /// How many of the field's units make one of the metric's.
    divisor: f64,
    pub(super) name: &'static str,
    pub(super) kind: MetricType,
    pub(super) help: &'static str,
}

const fn counter(field: &'static str, help: &'static str) -> Metric {
    Metric { field, divisor: 1.0, name: field, kind: MetricType::Counter, help }
}

const fn gauge(field: &'static str, help: &'static str) -> Metric {
    Metric { kind: MetricType::Gauge, ..counter(field, help) }
}

impl Metric {
    const fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    /// Prometheus wants seconds and bytes.
    const fn scaled(self, name: &'static str, divisor: f64) -> Self {
        Self { name, divisor, ..self }
    }

    pub(super) fn value(&self, fields: &Value) -> Option<f64> {
        let value = &fields[self.field];
        Some(value.as_f64().or(value.as_bool().map(f64::from))? / self.divisor)
    }
}

pub(super) const COMMON: &[Metric] = &[
    gauge("healthy", "1 if /healthz succeeds"),
    gauge("epoch", "The epoch of the database, which grows with a restore"),
    gauge("report", "The number of the last report, which counts every commit of the epoch"),
    gauge("keys", "Keys held"),
    gauge("server_time_us", "The server's own clock").scaled("server_time_seconds", 1e6),
    gauge("rate_bps", "The rate of the broadcast").scaled("rate_bytes_per_second", 8.0),
    gauge("cycle_us", "How long the last cycle took").scaled("cycle_seconds", 1e6),
    counter("cycles", "Cycles since the server started"),
];

/// One of each for every disk, with the label `disk`.
pub(super) const DISK: &[Metric] = &[
    gauge("speed", "Turns a cycle").named("disk_speed"),
    gauge("keys", "Keys on the disk").named("disk_keys"),
    counter("turns", "Turns since the schedule was loaded").named("disk_turns"),
    counter("aired_bytes", "Pages aired since the schedule was loaded").named("disk_aired_bytes"),
];

pub(super) const SERVER: &[Metric] = &[
    gauge("encrypted", "1 if the broadcast is encrypted"),
    gauge("uptime_ms", "Time since the start").scaled("uptime_seconds", 1e3),
    gauge("leading", "1 if this server takes commits itself"),
    gauge("commits_behind", "Commits that a follower has yet to read from the log"),
    counter("reloads", "Times that a follower fell behind the log and loaded the database anew"),
    gauge("data_bytes", "About how much the keys take on pages"),
    gauge("timestamp", "The newest timestamp reported"),
    gauge("seal", "The timestamp at or before which no later update is ordered"),
    counter("accepted", "Commits accepted"),
    counter("dated_back", "Accepted commits that were dated before an earlier one"),
    counter("rejected", "Commits rejected for a conflict"),
    counter("duplicates", "Commits that were sent again and answered from their receipt"),
    counter("batches", "Writes to the store"),
    gauge("waiting_commits", "Commits that wait for the store, for room on the air or for locks"),
    counter("reports", "Reports made, heartbeats apart"),
    counter("report_bytes", "Aired as reports and heartbeats"),
    counter("repeat_bytes", "Aired as repeats of reports"),
    counter("page_bytes", "Aired as pages"),
    counter("window_bytes", "Aired among the pages as the content of catch-up windows"),
    counter("repair_bytes", "The part of all that was aired that was repair datagrams"),
    counter("datagrams", "Datagrams aired"),
    counter("send_errors", "Sends that the kernel refused"),
    counter("repairs_asked", "Requests to repeat reports"),
    counter("repairs_granted", "Reports repeated on request"),
    gauge("connections", "Open uplinks that have shown a ticket"),
    counter("refused", "Connections and requests that were refused or cut off"),
    counter("pulls", "Pulls answered"),
    counter("uplink_bytes", "Requests read from uplinks"),
    counter("offline_committed", "Offline transactions committed"),
    counter("offline_refused", "Offline transactions refused or aborted"),
    gauge("offline_open", "Open offline transactions whose validated steps are kept"),
    counter("steps_rerun", "Steps of offline transactions that ran again"),
];

pub(super) const AGENT: &[Metric] = &[
    gauge("age_ms", "The age of the replica").scaled("age_seconds", 1e3),
    gauge("stale", "1 if reads fail because the replica is past max-age"),
    gauge("complete", "1 if every mirrored prefix is loaded"),
    gauge("cell", "Which of the ticket's cells the agent is in, from 0"),
    gauge("cache_bytes", "About how much memory the cache takes"),
    counter("committed", "Transactions that the server accepted"),
    counter("committed_locally", "Read-only transactions that committed here"),
    counter("aborted_early", "Transactions that were found doomed here, and never sent"),
    counter("rejected", "Transactions that the server rejected"),
    counter("unknown", "Commits whose outcome is unknown"),
    counter("cache_hits", "Reads outside the mirrors that the cache had"),
    counter("cache_misses", "Reads outside the mirrors that had to wait"),
    counter("cache_evictions", "Keys evicted from the cache"),
    counter("pulls", "Pulls sent"),
    counter("repairs_asked", "Requests to repeat reports"),
    counter("uplink_bytes", "Requests sent on the uplink, without TLS"),
    counter("gaps", "Times that a report was missing when its successor arrived"),
    counter("reloads", "Times that the replica was loaded anew"),
    counter("catch_ups", "Times that the replica got past lost reports from a catch-up window"),
    counter("moves", "Times that the agent moved to another cell"),
    counter("rebuilt_datagrams", "Lost datagrams that were rebuilt from repair datagrams"),
    counter("datagrams", "Datagrams that reached the socket"),
    counter("received_bytes", "The size of those datagrams"),
    counter("kernel_drops", "Datagrams lost to a full receive buffer"),
    counter("rejoins", "Times that the groups were joined again after silence"),
    counter("skipped", "Pages and repeats that were not needed, and so not verified"),
    counter("dropped_foreign", "Datagrams of other programs and other databases"),
    counter("dropped_malformed", "Datagrams that did not parse"),
    counter("dropped_unsupported", "Datagrams in a newer format or protocol"),
    counter("dropped_forged", "Datagrams that the server did not sign"),
    counter("dropped_no_key", "Datagrams encrypted with a key that the agent lacks"),
    counter("dropped_old", "Authentic datagrams from too long ago"),
    counter("dropped_duplicate", "Datagrams that were heard before"),
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use bdisk_agent::Stats;
    use bdisk_wire::air::DiskNotice;
    use serde_json::json;

    use super::super::subject::Reading;
    use super::*;

    fn assert_same_fields<'a>(json: &Value, metrics: impl IntoIterator<Item = &'a Metric>) {
        let fields = json.as_object().unwrap().iter();
        let numbers = fields.filter(|(_, value)| value.is_number() || value.is_boolean());
        let numbers: BTreeSet<_> = numbers.map(|(name, _)| name.as_str()).collect();
        let listed = metrics.into_iter().map(|metric| metric.field).collect();
        let odd: Vec<_> = numbers.symmetric_difference(&listed).collect();
        assert!(odd.is_empty(), "in the status or the catalogue, but not both: {odd:?}");
    }

    #[test]
    fn every_number_in_a_status_is_a_metric_and_the_reverse() {
        let mut stats = Stats::default();
        stats.age_ms = Some(0);
        let server = Reading::of_server(Some(Default::default()));
        for reading in [server, Reading::of_agent(stats, Some(Default::default()))] {
            assert_same_fields(&reading.json, COMMON.iter().chain(reading.catalogue));
        }
        assert_same_fields(&json!(DiskNotice::default()), DISK);
    }
}
