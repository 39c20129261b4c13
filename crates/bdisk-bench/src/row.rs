//! From samples to a result.

use std::time::Duration;

use serde::Serialize;

/// One measure, ours beside a peer's. Scripts read these names: add, never rename.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// What was measured.
    pub measure: String,
    /// Of `ours` and `peer`.
    pub unit: &'static str,
    /// The median of our rounds.
    pub ours: f64,
    /// The median of the peer's.
    pub peer: f64,
    /// What it is compared with.
    pub peer_name: &'static str,
    /// The median of the rounds' ratios. Above 1 we are ahead.
    pub ratio: f64,
    /// The lowest of them.
    pub ratio_low: f64,
    /// The highest of them.
    pub ratio_high: f64,
    /// The ratio to reach, if there is one.
    pub target: Option<f64>,
    /// Which processes and sockets there were.
    pub arrangement: String,
}

impl Row {
    /// From our figure and the peer's in each round, of something of which more is better.
    pub(crate) fn more(
        measure: &str,
        unit: &'static str,
        peer_name: &'static str,
        rounds: &[(f64, f64)],
    ) -> Self {
        Self::new(measure, unit, peer_name, rounds, |&(ours, peer)| ours / peer)
    }

    /// The same, of something of which less is better.
    pub(crate) fn less(
        measure: &str,
        unit: &'static str,
        peer_name: &'static str,
        rounds: &[(f64, f64)],
    ) -> Self {
        Self::new(measure, unit, peer_name, rounds, |&(ours, peer)| peer / ours)
    }

    fn new(
        measure: &str,
        unit: &'static str,
        peer_name: &'static str,
        rounds: &[(f64, f64)],
        ratio: impl Fn(&(f64, f64)) -> f64,
    ) -> Self {
        let ratios = || rounds.iter().map(&ratio);
        Self {
            measure: measure.into(),
            unit,
            ours: quantile(rounds.iter().map(|round| round.0), 0.5),
            peer: quantile(rounds.iter().map(|round| round.1), 0.5),
            peer_name,
            ratio: quantile(ratios(), 0.5),
            ratio_low: quantile(ratios(), 0.0),
            ratio_high: quantile(ratios(), 1.0),
            target: None,
            arrangement: String::new(),
        }
    }

    pub(crate) fn target(self, ratio: f64) -> Self {
        Self { target: Some(ratio), ..self }
    }

    pub(crate) fn arranged(self, arrangement: impl Into<String>) -> Self {
        Self { arrangement: arrangement.into(), ..self }
    }
}

/// The least sample that at least this share of the samples do not exceed.
pub(crate) fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    let rank = (share * samples.len() as f64).ceil() as usize;
    samples.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

pub(crate) fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_above_one_means_ahead_either_way() {
        let rounds = [(1.0, 4.0), (2.0, 4.0), (1.0, 8.0)];
        let less = Row::less("time", "s", "peer", &rounds);
        assert_eq!(
            (less.ours, less.peer, less.ratio, less.ratio_low, less.ratio_high),
            (1.0, 4.0, 4.0, 2.0, 8.0)
        );
        assert_eq!(Row::more("rate", "/s", "peer", &rounds).ratio, 0.25);
    }

    #[test]
    fn the_99th_percentile_leaves_one_in_a_hundred_above_it() {
        assert_eq!(quantile((1..=200).map(f64::from), 0.99), 198.0);
    }
}
