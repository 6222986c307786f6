//! How long work stays under its memory limit and answers a cancel.

use std::cell::Cell;

use crate::Result;

/// Units of work between two polls. A unit is about a hash lookup, so this is well under a millisecond.
const POLL_EVERY: usize = 1024;

/// The host's view of running work. It measures memory itself, so no engine has to estimate its own.
pub trait Monitor {
    /// Fails if the work was cancelled, or if `extra` more bytes would pass the memory limit.
    fn poll(&self, extra: usize) -> Result<()>;

    /// Offers a line about the work so far. The host calls `describe` only when it wants one.
    fn progress(&self, _describe: &dyn Fn() -> String) {}
}

struct Unlimited;

impl Monitor for Unlimited {
    fn poll(&self, _extra: usize) -> Result<()> {
        Ok(())
    }
}

/// Passed to everything whose time or memory can outgrow its input.
pub struct Budget<'a> {
    monitor: &'a dyn Monitor,
    spent: Cell<usize>,
}

impl<'a> Budget<'a> {
    /// A budget that asks `monitor`.
    pub fn new(monitor: &'a dyn Monitor) -> Self {
        Self { monitor, spent: Cell::new(0) }
    }

    /// A budget that never runs out.
    pub fn unlimited() -> Budget<'static> {
        Budget::new(&Unlimited)
    }

    /// Counts one turn of a loop.
    #[inline]
    pub fn tick(&self) -> Result<()> {
        self.spend(1)
    }

    /// Counts `units` turns at once.
    #[inline]
    pub fn spend(&self, units: usize) -> Result<()> {
        let spent = self.spent.get().saturating_add(units);
        if spent < POLL_EVERY {
            self.spent.set(spent);
            return Ok(());
        }
        self.reserve(0)
    }

    /// Asks before one large allocation.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.spent.set(0);
        self.monitor.poll(bytes)
    }

    /// Offers a line about the work so far.
    pub fn progress(&self, describe: impl Fn() -> String) {
        self.monitor.progress(&describe);
    }
}
