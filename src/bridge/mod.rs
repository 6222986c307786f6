//! The bridge to PostgreSQL's executor: it runs real statements on the user's own tables, with the model as
//! their storage.
//!
//! During an enumeration, this backend's cached description of each table that is used points to an access
//! method whose callbacks ask the model. Nothing in the catalog or on disk changes, and no other backend sees
//! any of it. Since the executor has the real tables, it applies their triggers, constraints, privileges and
//! policies by itself. Each statement runs in a subtransaction that is rolled back.

mod backend;
mod caller;
mod constraints;
mod ddl;
mod deferred;
mod filters;
mod functions;
mod guard;
mod heap_am;
mod hooks;
mod images;
mod index_am;
mod indexes;
mod initial;
mod inlining;
mod lineage;
mod literals;
mod lock_table;
mod locks;
mod merge;
mod plans;
mod real_errors;
mod reply;
mod run;
mod scans;
mod sequences;
mod session;
mod sizes;
mod statement;
mod store;
mod tables;
mod triggers;
mod utility;
mod wording;

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::rc::Rc;

use detprov_algebra::Result;
use detprov_txn::Txn;
use detprov_txn::assumptions::{Assumption, Assumptions};
use detprov_txn::host::{
    Columns, Context, Filter, Host, IndexEntry, Key, RowImageId, ScanOrder, Sequence, ShownRow, SqlState,
    Statement, StatementResult, Storage, Version,
};
use pgrx::pg_sys::{self, Oid};
pub use plans::Plans;
pub use reply::Json;
use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;
pub use statement::check_syntax;
pub use store::{Kept, Store};
pub use tables::{ancestors, descendants};

/// One enumeration's view of the database. What it has loaded can be read until it is closed.
pub struct Bridge {
    /// Outlives every statement.
    memory: pg_sys::MemoryContext,
    /// The caller's, which holds the tables open.
    owner: pg_sys::ResourceOwner,
    /// For expressions that are evaluated outside any statement.
    estate: *mut pg_sys::EState,
    /// Shows the initial rows.
    snapshot: Cell<pg_sys::Snapshot>,
    /// The two snapshots from which PostgreSQL copies all others: the transaction's, and the latest.
    sources: Cell<[pg_sys::Snapshot; 2]>,
    /// Whether tables are to be redirected to the model.
    is_simulating: Cell<bool>,
    tables: tables::Tables,
    images: images::Images,
    filters: filters::Filters,
    planner: plans::Planner,
    assumptions: RefCell<Assumptions>,
    sequences: RefCell<FxHashMap<Oid, Sequence>>,
    /// Functions that are known to be harmless.
    harmless: RefCell<rustc_hash::FxHashSet<Oid>>,
    /// The function that stands in for those which the model evaluates.
    stand_in: Oid,
    /// The same for those that are stable.
    stable_stand_in: Oid,
    backend: backend::Shared,
    /// The trigger function that stands in for the check of a new row's foreign key.
    foreign_key_check: Oid,
    /// By function and user, whether the planner is kept from inlining it.
    hidden: RefCell<FxHashMap<(Oid, Oid), bool>>,
    /// Whether a cached plan asked something of the model while it was made. Using it would ask nothing.
    has_stale_plans: Cell<bool>,
    toasting: sizes::Toasting,
    wording: wording::Wording,
    /// The statement under way.
    run: Cell<*const run::Run<'static>>,
}

impl run::Run<'_> {
    /// Records an assumption that the statement under way could feel.
    fn assume(&self, assumption: Assumption, detail: &str) {
        let (txn, step) = (self.context.txn, self.local.borrow().step);
        self.bridge.assumptions.borrow_mut().record(assumption, txn, step, detail);
    }
}

impl Host for Bridge {
    fn run(
        &self,
        context: Context,
        statements: &[Statement],
        storage: &mut dyn Storage,
    ) -> Result<Option<StatementResult>> {
        real_errors::watch(|| statement::run(self, context, statements, storage))
    }

    fn passes(&self, filter: Filter, image: RowImageId) -> Result<bool> {
        self.with_matches(filter, |matches| matches.contains(image.0))
    }

    fn matching(&self, filter: Filter) -> Result<RoaringBitmap> {
        self.with_matches(filter, RoaringBitmap::clone)
    }

    fn is_initial(&self, image: RowImageId) -> bool {
        images::is_initial(image)
    }

    fn canonical(&self, image: RowImageId) -> Result<RowImageId> {
        Ok(self.canonical_image(image))
    }

    fn changed(&self, a: RowImageId, b: RowImageId) -> Result<Columns> {
        Ok(self.changed_columns(a, b))
    }

    fn merge(
        &self,
        base: RowImageId,
        new: RowImageId,
        columns: Columns,
    ) -> Result<(RowImageId, Option<SqlState>)> {
        self.merge_images(base, new, columns)
    }

    fn server_version(&self) -> u32 {
        pg_sys::PG_MAJORVERSION_NUM
    }

    fn has_rows(&self, table: u32) -> bool {
        self.has_initial_rows(table.into())
    }

    fn keys(&self, image: RowImageId) -> Result<Vec<Key>> {
        self.keys_of(image)
    }

    fn last_message(&self) -> Option<Rc<str>> {
        self.wording.message.take()
    }

    fn show_row(&self, image: RowImageId) -> Result<Rc<ShownRow>> {
        self.shown_row(image)
    }

    fn relation_name(&self, relation: u32) -> String {
        wording::relation_name(relation)
    }

    fn assumptions(&self) -> Assumptions {
        self.assumptions.borrow().clone()
    }

    fn restore_assumptions(&self, assumptions: Assumptions) {
        self.assumptions.replace(assumptions);
    }

    fn start_over(&self) {
        self.assumptions.take();
        self.planner.forget_steps();
    }

    fn ignores_index(&self, txn: Txn, step: u32, table: u32) -> bool {
        self.has_ignored_index(txn, step, table.into())
    }

    fn works_row_by_row(&self, txn: Txn, step: u32) -> bool {
        self.is_row_by_row(txn, step)
    }

    fn writes_reading(&self, old: Option<RowImageId>, new: RowImageId) -> bool {
        self.has_new_reading(old, new)
    }

    fn follows_plans(&self) -> bool {
        self.plans() == Plans::Server
    }

    fn page_of(&self, version: Version) -> u32 {
        self.block_of(version)
    }

    fn compare_entries(&self, order: ScanOrder, a: IndexEntry, b: IndexEntry) -> Ordering {
        self.order_of_entries(order, a, b)
    }
}
