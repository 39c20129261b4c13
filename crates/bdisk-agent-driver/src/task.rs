//! A task that belongs to someone.

/// Ends a task when its owner goes.
pub struct Task(tokio::task::AbortHandle);

impl Task {
    /// Starts it on the current runtime.
    pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(task).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
