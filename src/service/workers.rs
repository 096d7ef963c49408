//! A bound on one kind of slow work, so that a flood of it starves nothing else.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Error, Result, blocking};
use crate::model::Period;

const MAX_WAITING: usize = 64;

pub struct Workers {
    running: Arc<Semaphore>,
    waiting: Arc<Semaphore>,
    /// What to say when the queue is full.
    problem: &'static str,
}

pub struct Turn([OwnedSemaphorePermit; 2]);

impl Workers {
    /// Half the cores at most: the rest stay free for OCSP and issuing.
    pub fn new(problem: &'static str) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let running = Arc::new(Semaphore::new((cores / 2).clamp(1, 4)));
        Self { running, waiting: Arc::new(Semaphore::new(MAX_WAITING)), problem }
    }

    pub async fn turn(&self) -> Result<Turn> {
        let busy = Error::Busy { problem: self.problem, retry_after: Period(2) };
        let place = self.waiting.clone().try_acquire_owned().map_err(|_| busy)?;
        Ok(Turn([place, self.running.clone().acquire_owned().await.map_err(Error::internal)?]))
    }
}

impl Turn {
    /// The turn stays with the work, which goes on even if the caller hangs up.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        blocking(move || {
            let result = work();
            drop(self.0);
            result
        })
        .await
    }
}
