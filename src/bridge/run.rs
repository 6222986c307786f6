//! The statement under way: its line to the model, and what the callbacks must remember for it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use detprov_algebra::{Error, ErrorKind, Result};
use detprov_txn::host::{
    Answer, Context, Filter, LockMode, LockWaitPolicy, Request, Resource, RowImageId, RowLock, Scan,
    SqlState, Storage, Version, View,
};
use pgrx::pg_sys::{self, Oid};
use roaring::RoaringBitmap;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Bridge, backend, session};
use crate::pg::error::raise;

/// A snapshot's `speculativeToken`, which only dirty snapshots use and every copy keeps, holds the number of
/// requests made when it was taken, and these flags.
const LATEST: u32 = 1 << 31;
const USED: u32 = 1 << 30;

/// What the executor is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Running a statement, with the model as storage.
    Live,
    /// Listing the derivations of its result, from the rows that it was given.
    Lineage,
}

/// What is known of the statement's own query, from when it is planned.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub has_lineage: bool,
    pub ignores_order: bool,
}

/// The making of a plan, during which the planner may call functions.
#[derive(Clone, Copy)]
pub struct Planning {
    /// The subtransaction level at which it began.
    pub level: i32,
    /// The top of the error context stack. A function that is running has put an entry of its own there.
    pub context: *mut pg_sys::ErrorContextCallback,
    /// Whether the plan may be cached, as the statement's own is not.
    pub may_last: bool,
    /// Whether the function that the planner last called is immutable, so that its result becomes part of the plan.
    pub is_folding: bool,
}

/// What belongs to one statement of a run.
#[derive(Default)]
pub struct Local {
    pub step: u32,
    pub requests: u32,
    /// The real command id that the statement's first command has.
    pub first_command: u32,
    /// Exception blocks' beginnings and ends, which cannot be reported when they happen.
    pub notices: Vec<Request>,
    pub locks: FxHashSet<(Oid, u8)>,
    /// Every relation that it has locked for writing.
    pub targets: Vec<Oid>,
    /// The partitions that it has routed a row to.
    pub routed: FxHashSet<Oid>,
    /// The keys that `ON CONFLICT` has found free for the row that it is about to insert.
    pub free_keys: Vec<Filter>,
    pub copies: FxHashMap<RowImageId, u32>,
    pub listings: FxHashMap<(Scan, View), Rc<[u32]>>,
    /// By table, the numbers of the versions that it has been given.
    pub given: FxHashMap<Oid, RoaringBitmap>,
    /// The version that the next look into an index is for, and whether it has just entered that index.
    pub subject: Option<(Version, bool)>,
    /// `None` until its query is planned, and for a statement that is no query.
    pub shape: Option<Shape>,
    pub is_query: bool,
    pub is_lasting: bool,
    pub backend: backend::Local,
}

pub struct Run<'r> {
    pub bridge: &'r Bridge,
    pub context: Context,
    pub storage: RefCell<&'r mut dyn Storage>,
    pub phase: Cell<Phase>,
    pub local: RefCell<Local>,
    pub connection: RefCell<backend::Connection>,
    /// Whether the model has suspended the statement.
    pub is_stopped: Cell<bool>,
    /// Why the statement is refused. No exception handler can hide it.
    pub fault: RefCell<Option<Error>>,
    /// The outermost plan that is being made.
    pub planning: Cell<Option<Planning>>,
    /// The queries that have started and not ended, outermost first.
    pub queries: RefCell<Vec<*mut pg_sys::QueryDesc>>,
    /// The rows of the scans that are open. A scan that an error cuts off leaves its entry until the run ends.
    pub cursors: RefCell<FxHashMap<usize, Rc<[u32]>>>,
}

/// Lends out the statement under way, if the executor is running for one.
pub fn with_current<T>(work: impl FnOnce(&Run) -> T) -> Option<T> {
    // SAFETY: the pointer is set only while `with_run` borrows the run, and this call is nested in that one.
    session::with_active(|bridge| unsafe { bridge.run.get().as_ref() }.map(work))?
}

/// Whether the executor is running for a statement.
pub fn is_under_way() -> bool {
    with_current(|_| ()).is_some()
}

/// Lends out the statement that has reached storage.
pub fn with_asking<T>(work: impl FnOnce(&Run) -> T) -> T {
    with_current(work).unwrap_or_else(|| {
        let error = super::guard::refusal("reading a table from an index expression or a constraint");
        raise(&error.hint("Make that test in a trigger instead."))
    })
}

impl Bridge {
    /// Does work of the bridge's own, which is no part of the statement under way.
    pub(super) fn aside<T>(&self, work: impl FnOnce() -> T) -> T {
        self.with_run(None, work)
    }

    pub(super) fn with_run<T>(&self, run: Option<&Run>, work: impl FnOnce() -> T) -> T {
        struct Restore<'b>(&'b Bridge, *const Run<'static>, i32);

        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.run.set(self.1);
                // SAFETY: a backend global.
                unsafe { pg_sys::client_min_messages = self.2 };
            }
        }

        // SAFETY: a backend global. A function's notices would come once for each time that it is replayed.
        let messages =
            unsafe { std::ptr::replace(&raw mut pg_sys::client_min_messages, pg_sys::PGERROR as i32) };
        let _restore = Restore(
            self,
            self.run.replace(run.map_or(std::ptr::null(), std::ptr::from_ref).cast()),
            messages,
        );
        work()
    }
}

impl Run<'_> {
    /// Whether what the executor does now is part of the modelled statement.
    pub fn is_live(&self) -> bool {
        self.phase.get() == Phase::Live
    }

    /// Whether a query that is parsed or planned now is the statement itself, and no function's.
    pub fn is_at_top(&self) -> bool {
        let local = self.local.borrow();
        let is_cursors = |query| local.backend.cursor_queries.contains(query);
        self.planning.get().is_none() && self.queries.borrow().iter().all(is_cursors) && local.is_query
    }

    /// Called before a function is first used in an expression.
    pub fn note_call(&self, function: Oid) {
        // SAFETY: a backend global, and a catalog lookup.
        unsafe {
            if let Some(planning) = self.planning.get().filter(|it| it.context == pg_sys::error_context_stack)
            {
                let is_folding = pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_IMMUTABLE;
                self.planning.set(Some(Planning { is_folding, ..planning }));
            }
        }
    }

    /// Asks the model. An error that it answers with is raised, and so is the end of a suspended statement.
    pub fn ask(&self, request: Request) -> Answer {
        if !self.is_live() {
            let error = super::guard::refusal("a function that locks or writes although it is not volatile");
            self.refuse(error.hint("Declare it VOLATILE."));
        }
        super::locks::lock_routed_partitions(self);
        self.report_notices();
        if let Some(news) = self.news_of_timeouts() {
            self.exchange(news);
        }
        if self.planning.get().is_some() {
            self.bridge.has_stale_plans.set(true);
        }
        match self.exchange(request.clone()) {
            None => self.stop(),
            Some(Answer::Fail(code)) => {
                raise(&Error::new(ErrorKind::Postgres(code.0), self.message(&request, code)))
            }
            Some(answer) => {
                self.local.borrow_mut().backend.sites.follow(&request, &answer);
                answer
            }
        }
    }

    /// What a server says when a request fails in this way. A handler can read it as `SQLERRM`.
    fn message(&self, request: &Request, code: SqlState) -> String {
        let name = |oid: u32| crate::pg::catalog::table_name(oid.into()).unwrap_or_default();
        match (code.as_str(), request) {
            ("40001", Request::LockRow(_)) => {
                "tuple to be locked was already moved to another partition due to concurrent update".into()
            }
            ("40001", _) => {
                "could not serialize access due to read/write dependencies among transactions".into()
            }
            ("40P01", _) => "deadlock detected".into(),
            ("57014", _) => "canceling statement due to statement timeout".into(),
            ("55P03", _)
                if !matches!(
                    request,
                    Request::LockRow(RowLock { wait_policy: LockWaitPolicy::Fail, .. })
                        | Request::Lock(.., LockWaitPolicy::Fail)
                ) =>
            {
                "canceling statement due to lock timeout".into()
            }
            ("55P03", Request::LockRow(lock)) => {
                format!("could not obtain lock on row in relation \"{}\"", name(lock.table))
            }
            ("55P03", &Request::Lock(Resource::Relation(table), ..)) => {
                format!("could not obtain lock on relation \"{}\"", name(table))
            }
            (_, &Request::CurrentValue(sequence)) => {
                format!("currval of sequence \"{}\" is not yet defined in this session", name(sequence))
            }
            (_, Request::LastSequence) => "lastval is not yet defined in this session".into(),
            (_, Request::NextValue(sequence)) => {
                let (min, max) = sequence.bounds;
                let (end, value) = if sequence.increment > 0 { ("maximum", max) } else { ("minimum", min) };
                format!("nextval: reached {end} value of sequence \"{}\" ({value})", name(sequence.id))
            }
            _ => "could not obtain lock".into(),
        }
    }

    pub fn report_notices(&self) {
        let notices = std::mem::take(&mut self.local.borrow_mut().notices);
        notices.into_iter().for_each(|notice| drop(self.exchange(notice)));
    }

    /// Asks the model, and raises nothing.
    pub fn exchange(&self, request: Request) -> Option<Answer> {
        let answer = (!self.is_stopped.get()).then(|| self.storage.borrow_mut().ask(request)).flatten();
        self.is_stopped.set(answer.is_none());
        self.local.borrow_mut().requests += 1;
        self.mark_sources();
        answer
    }

    /// Gives the statement up. `EXCEPTION WHEN OTHERS` lets this error pass.
    fn stop(&self) -> ! {
        self.is_stopped.set(true);
        raise(&Error::new(ErrorKind::Postgres(*b"57014"), "detprov has suspended the statement"))
    }

    /// Gives the statement up, and the whole enumeration with it.
    pub fn refuse(&self, error: Error) -> ! {
        if !self.is_stopped.get() {
            self.fault.replace(Some(error));
        }
        self.stop()
    }

    pub fn or_refuse<T>(&self, result: Result<T>) -> T {
        result.unwrap_or_else(|error| self.refuse(error))
    }

    /// Marks the snapshots that are taken from now on.
    pub fn mark_sources(&self) {
        let ([current, latest], requests) = (self.bridge.sources.get(), self.local.borrow().requests);
        // SAFETY: both are static.
        unsafe { ((*current).speculativeToken, (*latest).speculativeToken) = (requests, requests | LATEST) };
    }

    /// Runs `first`, which a server does before it takes a query's snapshot. Here that has been taken already,
    /// so it is marked as taken afterwards, unless it is an outer query's. `first` is told which.
    pub fn before_snapshot(&self, snapshot: &mut pg_sys::SnapshotData, first: impl FnOnce(bool)) {
        let is_fresh = snapshot.speculativeToken & !LATEST == self.local.borrow().requests;
        first(is_fresh);
        if is_fresh {
            snapshot.speculativeToken = snapshot.speculativeToken & LATEST | self.local.borrow().requests;
        }
        snapshot.speculativeToken |= USED;
    }

    /// A snapshot as the model knows it, if it is an ordinary one.
    ///
    /// # Safety
    /// The snapshot is valid or null.
    pub unsafe fn view(&self, snapshot: pg_sys::Snapshot) -> Option<View> {
        // SAFETY: as the caller promises, the snapshot is valid or null.
        let snapshot = unsafe { snapshot.as_ref() }
            .filter(|it| it.snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC)?;
        let mark = snapshot.speculativeToken;
        Some(View {
            taken: mark & !(LATEST | USED),
            latest: mark & LATEST != 0,
            command: self.command(snapshot.curcid),
        })
    }

    pub fn command(&self, id: pg_sys::CommandId) -> u32 {
        id.saturating_sub(self.local.borrow().first_command) + 1
    }

    /// Takes a lock on a relation, unless the statement has it already.
    pub fn lock_relation(&self, relation: Oid, mode: u8, wait_policy: LockWaitPolicy) {
        if self.local.borrow().locks.contains(&(relation, mode)) {
            return;
        }
        if u32::from(mode) > pg_sys::AccessShareLock {
            self.or_refuse(super::guard::check_shared(relation));
        }
        self.ask(Request::Lock(Resource::Relation(relation.to_u32()), LockMode(mode), wait_policy));
        let mut local = self.local.borrow_mut();
        local.locks.insert((relation, mode));
        local.targets.extend((u32::from(mode) == pg_sys::RowExclusiveLock).then_some(relation));
    }
}
