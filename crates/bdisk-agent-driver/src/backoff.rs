//! Pauses that grow, at random so that rivals fall out of step.

use std::time::Duration;

pub(crate) struct Backoff {
    ceiling: Duration,
    longest: Duration,
}

impl Backoff {
    pub(crate) fn new(first: Duration, longest: Duration) -> Self {
        Self { ceiling: first, longest }
    }

    pub(crate) async fn wait(&mut self) {
        let pause = self.ceiling.mul_f64(fastrand::f64());
        self.ceiling = self.longest.min(2 * self.ceiling);
        tokio::time::sleep(pause).await;
    }
}
