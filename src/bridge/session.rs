//! Entering and leaving a simulation, so that the backend is afterwards exactly as it was.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::{null, null_mut};

use detprov_algebra::{Error, ErrorKind, Result};
use pgrx::pg_sys::{self, Oid};

use super::{Bridge, backend, deferred, hooks};
use crate::pg::memory::{child_of, within};
use crate::pg::recover::undone;
use crate::pg::{nodes, settings};

thread_local! {
    static ACTIVE: Cell<*const Bridge> = const { Cell::new(null()) };
}

/// Lends out the bridge whose simulation is under way, if there is one.
pub fn with_active<T>(work: impl FnOnce(&Bridge) -> T) -> Option<T> {
    // SAFETY: the pointer is set only while `simulate` borrows the bridge, and this call is nested in that one.
    unsafe { ACTIVE.get().as_ref() }.map(work)
}

fn internal_function(name: &CStr, arguments: &[Oid]) -> Oid {
    // SAFETY: the copies are C strings, and the count is the slice's own.
    unsafe {
        let name = [c"detprov_internal", name].map(|part| pg_sys::makeString(pg_sys::pstrdup(part.as_ptr())));
        pg_sys::LookupFuncName(nodes::list(name), arguments.len() as c_int, arguments.as_ptr(), false)
    }
}

impl Bridge {
    /// A bridge that has loaded nothing yet.
    pub fn open() -> Self {
        // SAFETY: the contexts are children of the caller's, so an error frees them too.
        unsafe {
            let memory = child_of(pg_sys::CurrentMemoryContext);
            Self {
                memory,
                owner: pg_sys::CurrentResourceOwner,
                estate: within(memory, || pg_sys::CreateExecutorState()),
                snapshot: Cell::new(null_mut()),
                sources: Cell::new([null_mut(); 2]),
                is_simulating: Cell::new(false),
                tables: Default::default(),
                images: Default::default(),
                filters: Default::default(),
                planner: Default::default(),
                assumptions: Default::default(),
                sequences: Default::default(),
                harmless: Default::default(),
                stand_in: internal_function(c"_modelled", &[pg_sys::INTERNALOID]),
                stable_stand_in: internal_function(c"_modelled_stable", &[pg_sys::INTERNALOID]),
                backend: Default::default(),
                foreign_key_check: internal_function(c"_check_foreign_key", &[]),
                hidden: Default::default(),
                has_stale_plans: Cell::new(false),
                toasting: Default::default(),
                wording: Default::default(),
                run: Cell::new(null()),
            }
        }
    }

    /// Lets go of the tables, their locks and the snapshot. After an error, the abort does that instead.
    pub fn close(self) {
        self.tables.close();
        // SAFETY: nothing that points into these outlives the bridge.
        unsafe {
            pg_sys::UnregisterSnapshotFromOwner(self.snapshot.get(), self.owner);
            pg_sys::FreeExecutorState(self.estate);
            pg_sys::MemoryContextDelete(self.memory);
        }
    }

    /// Runs `work`, in which the bridge can run statements. Call it once.
    pub fn simulate<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if !ACTIVE.get().is_null() {
            return Err(Error::new(ErrorKind::Unsupported, "one enumeration cannot run inside another"));
        }
        undone(|| {
            deferred::set_callers_aside()?;
            // A plan that changed between two runs of a statement would ask different things.
            settings::set_local(c"plan_cache_mode", c"force_custom_plan");
            settings::set_local(c"jit", c"off");
            backend::settings::hide_timeouts(self);
            let _simulation = Simulation::begin(self);
            work()
        })
    }
}

/// What a simulation changes that no rollback restores.
struct Simulation<'b> {
    bridge: &'b Bridge,
    level: c_int,
    /// The caller's snapshot, if it is for its whole transaction.
    kept: Option<pg_sys::Snapshot>,
}

impl<'b> Simulation<'b> {
    fn begin(bridge: &'b Bridge) -> Self {
        // SAFETY: a snapshot for a whole transaction is registered, so it outlives the simulation.
        unsafe {
            pg_sys::CommandCounterIncrement();
            let (level, current) = (pg_sys::XactIsoLevel, pg_sys::GetTransactionSnapshot());
            bridge.snapshot.set(pg_sys::RegisterSnapshotOnOwner(current, bridge.owner));
            let kept = (level >= pg_sys::XACT_REPEATABLE_READ as c_int).then_some(current);
            let simulation = Self { bridge, level, kept };
            // Under read committed, both of these return static snapshots, which are then used at any level.
            pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as c_int;
            bridge.sources.set([pg_sys::GetTransactionSnapshot(), pg_sys::GetLatestSnapshot()]);
            // Plans of functions and foreign keys were made without the hooks.
            pg_sys::ResetPlanCache();
            ACTIVE.set(bridge);
            bridge.is_simulating.set(true);
            hooks::install();
            simulation
        }
    }
}

impl Drop for Simulation<'_> {
    fn drop(&mut self) {
        self.bridge.is_simulating.set(false);
        self.bridge.tables.restore();
        backend::prepared::drop_all(self.bridge);
        ACTIVE.set(null());
        // SAFETY: the static snapshots' arrays are of the greatest size that any snapshot can need.
        unsafe {
            pg_sys::XactIsoLevel = self.level;
            pg_sys::ResetPlanCache();
            let [current, latest] = self.bridge.sources.get().map(|source| source.as_mut());
            let (Some(current), Some(latest)) = (current, latest) else { return };
            (current.speculativeToken, latest.speculativeToken) = (0, 0);
            // PostgreSQL now takes the static one for the transaction's snapshot, so it must say the same.
            if let Some(kept) = self.kept.map(|kept| *kept) {
                for (from, to, count) in [
                    (kept.xip, current.xip, kept.xcnt as usize),
                    (kept.subxip, current.subxip, kept.subxcnt as usize),
                ] {
                    if !from.is_null() {
                        std::ptr::copy(from, to, count);
                    }
                }
                (current.xmin, current.xmax, current.xcnt, current.subxcnt) =
                    (kept.xmin, kept.xmax, kept.xcnt, kept.subxcnt);
                (current.suboverflowed, current.snapXactCompletionCount) = (kept.suboverflowed, 0);
            }
        }
    }
}
