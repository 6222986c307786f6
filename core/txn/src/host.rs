//! The conversation between a statement and storage.
//!
//! The host evaluates a statement, and asks the model whenever the statement touches shared state. Given the
//! answers, a statement is deterministic. The model never looks inside a row: it asks the host about filters.

mod index_scan;

use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

use detprov_algebra::{DeferredDrop, Result};
use roaring::RoaringBitmap;

pub use self::index_scan::{Fetch, IndexEntry, Promotion, ScanOrder, Target};
use crate::Txn;
use crate::assumptions::Assumptions;
use crate::backend::{Call, Timing};

/// A table that holds rows, by the host's number for it.
pub type Table = u32;

/// A test on the rows of one table: a scan's condition, or holding a key.
pub type Filter = u32;

/// A set of columns. The last bit stands for all those that have none of their own.
pub type Columns = u128;

/// A row's contents. Each initial row has an image of its own; equal written rows of a table share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RowImageId(pub u32);

/// An initial row, or what one write made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Version {
    /// Its contents.
    pub image: RowImageId,
    /// Which write made it; 0 for an initial row.
    pub origin: u32,
}

impl Version {
    /// An initial row.
    pub fn initial(image: RowImageId) -> Self {
        Self { image, origin: 0 }
    }

    /// Whether the row was there before any transaction ran.
    pub fn is_initial(self) -> bool {
        self.origin == 0
    }
}

/// A five-character error code.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SqlState(pub [u8; 5]);

impl SqlState {
    /// `serialization_failure`.
    pub const SERIALIZATION: Self = Self(*b"40001");
    /// `deadlock_detected`.
    pub const DEADLOCK: Self = Self(*b"40P01");
    /// `lock_not_available`.
    pub const NOT_AVAILABLE: Self = Self(*b"55P03");
    /// `unique_violation`.
    pub const DUPLICATE: Self = Self(*b"23505");
    /// `exclusion_violation`.
    pub const EXCLUDED: Self = Self(*b"23P01");

    /// The code as text.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or("XX000")
    }
}

impl fmt::Debug for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A snapshot, as a statement knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct View {
    /// How many requests the statement had made when it took the snapshot.
    pub taken: u32,
    /// Whether it is fresh even at a level with one snapshot, as a foreign key's check may ask.
    pub latest: bool,
    /// It shows the statement's own writes of earlier commands. Commands count from 1 in each statement.
    pub command: u32,
}

/// What a read depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Scan {
    /// The table read.
    pub table: Table,
    /// No row that fails it can matter to the statement.
    pub filter: Filter,
    /// The columns that the statement reads, the filter's among them.
    pub columns: Columns,
    /// Whether the order of the rows can matter.
    pub ordered: bool,
    /// Whether the statement may go on to lock or change these rows.
    pub locking: bool,
    /// Whether it is a look into an index for a key, and no scan of the heap.
    pub indexed: bool,
    /// Whether the plan reaches the rows through an index. The host then orders them, and reports each [`Fetch`].
    pub by_index: bool,
}

impl Scan {
    /// The look for a key's rivals. It reads no column, but only whether there are any.
    pub fn for_key(table: Table, filter: Filter) -> Self {
        Self { table, filter, columns: 0, ordered: false, locking: false, indexed: true, by_index: false }
    }
}

/// A row's entry in a unique index or an exclusion constraint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// Passed by the rows that conflict with it.
    pub filter: Filter,
    /// Which of its table's constraints it is in, below 64.
    pub slot: u8,
    /// The error that a conflict is.
    pub violation: SqlState,
}

/// The four row locks, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum LockTupleMode {
    /// `FOR KEY SHARE`.
    KeyShare,
    /// `FOR SHARE`.
    Share,
    /// `FOR NO KEY UPDATE`.
    NoKeyUpdate,
    /// `FOR UPDATE`.
    Update,
}

impl LockTupleMode {
    pub(crate) fn conflicts(self, other: Self) -> bool {
        self as u8 + other as u8 >= 3
    }
}

/// What to do about a lock that another holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockWaitPolicy {
    /// Wait.
    Wait,
    /// Go on without it.
    Skip,
    /// Fail with 55P03.
    Fail,
}

/// Something that the lock manager locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Resource {
    /// A table or a view.
    Relation(u32),
    /// An advisory key, and whether it was given as two halves.
    Advisory(i64, bool),
    /// The first place in the line for a version. Only the model asks for it.
    Tuple(Version),
}

/// PostgreSQL's lock modes by its numbers, from 1 (`ACCESS SHARE`) to 8 (`ACCESS EXCLUSIVE`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LockMode(pub u8);

impl LockMode {
    pub(crate) fn conflicts(self, other: Self) -> bool {
        /// For each mode, a bit for each mode that it conflicts with, the weakest on the right.
        const CONFLICTS: [u8; 8] =
            [0b1000_0000, 0b1100_0000, 0b1111_0000, 0b1111_1000, 0b1110_1100, 0b1111_1100, 0b1111_1110, 0xff];
        CONFLICTS[usize::from(self.0 - 1)] >> (other.0 - 1) & 1 == 1
    }
}

/// A sequence, as it stands before any transaction runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sequence {
    /// The host's number for it.
    pub id: u32,
    /// Its `last_value` and `is_called`.
    pub position: (i64, bool),
    /// `INCREMENT`.
    pub increment: i64,
    /// `MINVALUE` and `MAXVALUE`.
    pub bounds: (i64, i64),
    /// `CACHE`.
    pub cache: i64,
    /// `CYCLE`.
    pub cycle: bool,
}

/// The contents that a write gives a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NewRow {
    /// The whole row.
    pub image: RowImageId,
    /// How many equal rows the statement has written before it.
    pub copy: u32,
    /// The columns that the write sets.
    pub columns: Columns,
    /// Whether no indexed column changed, so that it keeps the old version's index entries.
    pub heap_only: bool,
}

/// An update or a delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Change {
    /// The row's table.
    pub table: Table,
    /// The version that the statement read.
    pub old: Version,
    /// `None` deletes it.
    pub new: Option<NewRow>,
    /// Whether the delete is half of a move to another partition.
    pub moves: bool,
    /// The lock that it takes.
    pub mode: LockTupleMode,
    /// The command that makes it.
    pub command: u32,
    /// A snapshot that must show the old version too.
    pub crosscheck: Option<View>,
}

/// A lock on a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RowLock {
    /// The row's table.
    pub table: Table,
    /// The version that the statement read.
    pub version: Version,
    /// Its strength.
    pub mode: LockTupleMode,
    /// What to do if another has the row.
    pub wait_policy: LockWaitPolicy,
    /// Whether to go on to the newest version, if that one was replaced.
    pub chase: bool,
    /// The command that asks.
    pub command: u32,
}

/// A look into an index for a row that conflicts with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Probe {
    /// The key, as a filter.
    pub scan: Scan,
    /// Which of the table's constraints.
    pub slot: u8,
    /// The version whose key it is, if it is in the table already.
    pub subject: Option<Version>,
    /// Whether to wait for a row whose fate is open. Otherwise such a row is a conflict.
    pub wait: bool,
    /// Whether the subject then enters the index, unless it waited and found a conflict.
    pub enter: bool,
}

/// What a statement asks of storage.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Request {
    /// The statement is of a kind that fixes its transaction's snapshot. Answer: `Done`.
    Snapshot,
    /// A lock on a table or an advisory key. Answer: `Flag`, whether it was granted.
    Lock(Resource, LockMode, LockWaitPolicy),
    /// Answer: `Rows`.
    Scan(Scan, View),
    /// A serializable scan through an index advances. Answer: `Done`.
    Fetch(Box<Fetch>),
    /// A serializable statement reads one version by its place, as `heap_fetch` does. Answer: `Done`.
    FetchOne(Table, Version, View, Promotion),
    /// A serializable writer puts a version in an index, given by its place among the table's. Answer: `Done`.
    InsertEntry(Version, u8, Target),
    /// Whether a snapshot, or with `None` the present, shows a version. Answer: `Flag`.
    Visible(Table, Version, Option<View>),
    /// A new row, and the command that writes it. Answer: `Found`, its version.
    Insert(Table, NewRow, u32),
    /// Takes back a speculative insert. Answer: `Done`.
    Retract(Version),
    /// Answer: `Row`, with the new version if there is one.
    Change(Change),
    /// Answer: `Row`, with the version at which it stopped.
    LockRow(RowLock),
    /// A version enters an exclusion constraint's index, before it is checked. Answer: `Done`.
    Index(Version, u8),
    /// Answer: `Found`, the first conflicting version.
    Probe(Probe),
    /// The live version, if any, to which heap-only updates lead from this one. Answer: `Found`.
    Follow(Table, Version),
    /// `nextval`. Answer: `Number`.
    NextValue(Box<Sequence>),
    /// `currval`. Answer: `Number`.
    CurrentValue(u32),
    /// The sequence whose current value `lastval` gives. Answer: `Number`.
    LastSequence,
    /// `setval`, with `is_called`. Answer: `Done`.
    SetValue(u32, i64, bool),
    /// A statement of a function or trigger is about to take its snapshot. Answer: `Done`.
    Boundary,
    /// An exception block begins. Answer: `Done`.
    Enter,
    /// It ends well. Answer: `Done`.
    Release,
    /// It catches an error. Answer: `Done`.
    Undo,
    /// Something about the backend, and not about a table.
    Backend(Call),
}

/// What became of an attempt to lock or change a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TmResult {
    /// It is locked or changed.
    Granted,
    /// This command made it, or an earlier one ended it.
    Invisible,
    /// This command or a later one, which is given, changed it already.
    SelfModified(u32),
    /// A committed transaction replaced it.
    Updated,
    /// A committed transaction deleted it.
    Deleted,
    /// Another has it, and the statement would not wait.
    Skipped,
}

/// A scan's rows: the initial rows that pass its filter, less some, and then written ones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rows {
    /// Initial rows that the snapshot lacks, in order.
    pub hidden: Vec<RowImageId>,
    /// Written versions, in heap order. Through an index, it is the order of the places that their entries point at.
    pub written: Vec<Version>,
    /// Through an index: those of them that an initial row's entries lead to, each with that row. Sorted.
    pub roots: Vec<(Version, RowImageId)>,
    /// In a sequential scan: the pages after the first whose arrival the host must report as a [`Fetch`]. Sorted.
    pub later_pages: Vec<u32>,
}

/// What storage says.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    /// Nothing to tell.
    Done,
    /// Yes or no.
    Flag(bool),
    /// A sequence's value.
    Number(i64),
    /// Several numbers.
    Numbers(Rc<[i64]>),
    /// A scan's rows.
    Rows(Rc<Rows>),
    /// A version, or none.
    Found(Option<Version>),
    /// The result of a lock or a change.
    Row(TmResult, Version),
    /// The statement must raise this error. Any request that can wait or write can get it.
    Fail(SqlState),
}

/// One distinct row of a statement's result.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ResultRow {
    /// The row as JSON.
    pub json: Rc<str>,
    /// How often the result holds it.
    pub copies: u64,
    /// The versions multiplied in each of its derivations. None at all means a token of its own.
    pub derivations: Vec<Vec<Version>>,
}

/// What a statement tells its client.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Reply {
    /// The command tag.
    pub tag: String,
    /// The distinct rows, in the order of their JSON.
    pub rows: DeferredDrop<Vec<ResultRow>>,
}

/// A statement that ran to its end.
#[derive(Clone, Debug, Default)]
pub struct Success {
    /// Its tag and rows.
    pub reply: Reply,
    /// The result as it was sent, by index into the reply's rows.
    pub order: Vec<u32>,
    /// `ROW_COUNT`.
    pub row_count: u64,
    /// Whether it is of a kind that returns rows, even if it had none.
    pub has_rowset: bool,
    /// The last row's columns as text, if the statement was asked for them.
    pub last_row: Vec<(String, Option<String>)>,
    /// Whether it leaves something in the connection, such as deferred triggers, that later ones need.
    pub lasting: bool,
}

/// How a statement ended: well, or with an error that depends on the data.
pub type StatementResult = std::result::Result<Success, SqlState>;

/// A row, as far as the caller may read it.
#[derive(Clone, Debug, Default)]
pub struct ShownRow {
    /// Its table's name.
    pub table: String,
    /// The columns of the table's primary key.
    pub key: Vec<String>,
    /// The row as JSON, with long values cut short.
    pub json: Option<String>,
}

/// One statement of a transaction.
#[derive(Clone, Copy, Debug)]
pub struct Statement<'a> {
    /// Its number in the transaction. The commit is 0.
    pub step: u32,
    /// Its text. With `None` it is the commit, which fires the deferred triggers.
    pub sql: Option<&'a str>,
    /// Whether [`Success::last_row`] is wanted.
    pub gset: bool,
}

/// What the host must know of a statement's transaction.
#[derive(Clone, Copy, Debug)]
pub struct Context {
    /// Which it is.
    pub txn: Txn,
    /// The level whose way with a replaced row the executor follows.
    pub level: crate::script::SqlLevel,
    /// `READ ONLY`.
    pub read_only: bool,
    /// Whether [`Request::Boundary`] is wanted.
    pub boundaries: bool,
    /// Whether its level takes the predicate locks that a server takes.
    pub predicate_locks: bool,
    /// Its connection, by the member's place in the workload.
    pub member: usize,
    /// Whether it is one statement of a session, outside `BEGIN`.
    pub is_implicit: bool,
    /// Whether its connection can have run others, and so have settings of its own.
    pub follows_others: bool,
    /// Whether the workload is known to read the clock.
    pub reads_clock: bool,
    /// The enumeration's.
    pub timing: Timing,
}

/// The model, as a running statement sees it.
pub trait Storage {
    /// The answer; or `None`, after which the host must give the statement up.
    fn ask(&mut self, request: Request) -> Option<Answer>;

    /// The transaction that wrote a version.
    fn writer(&self, version: Version) -> Option<Txn>;
}

/// Evaluates SQL. The model calls the other methods from inside [`Host::run`] too.
pub trait Host {
    /// Runs statements in turn on one connection, and forgets their effects. It returns how the last one
    /// ended, or `None` if storage stopped it. A mistake in a statement, or a refusal, is an `Err`.
    fn run(
        &self,
        context: Context,
        statements: &[Statement],
        storage: &mut dyn Storage,
    ) -> Result<Option<StatementResult>>;

    /// Whether a row of the filter's table passes it.
    fn passes(&self, filter: Filter, image: RowImageId) -> Result<bool>;

    /// All the images so far that pass a filter, initial and written.
    fn matching(&self, filter: Filter) -> Result<RoaringBitmap>;

    /// Whether an image is an initial row's.
    fn is_initial(&self, image: RowImageId) -> bool;

    /// The image that all rows with these contents share.
    fn canonical(&self, image: RowImageId) -> Result<RowImageId>;

    /// The columns in which two rows of a table differ.
    fn changed(&self, a: RowImageId, b: RowImageId) -> Result<Columns>;

    /// `base` with the given columns of `new`, and the error if that breaks a check of the row.
    fn merge(
        &self,
        base: RowImageId,
        new: RowImageId,
        columns: Columns,
    ) -> Result<(RowImageId, Option<SqlState>)>;

    /// The major version of the server whose ways to follow.
    fn server_version(&self) -> u32;

    /// Whether a table has any initial rows.
    fn has_rows(&self, table: Table) -> bool;

    /// A row's keys.
    fn keys(&self, image: RowImageId) -> Result<Vec<Key>>;

    /// The message of the error with which [`Host::run`] has just ended a statement.
    fn last_message(&self) -> Option<Rc<str>> {
        None
    }

    /// A row, for a person.
    fn show_row(&self, _image: RowImageId) -> Result<Rc<ShownRow>> {
        Ok(Rc::default())
    }

    /// The name of a table or a view, for a person.
    fn relation_name(&self, relation: u32) -> String {
        relation.to_string()
    }

    /// Whether scans can go through indexes.
    fn follows_plans(&self) -> bool {
        false
    }

    /// The page of its table that a version is on.
    fn page_of(&self, _version: Version) -> u32 {
        0
    }

    /// The order in which a scan meets two entries, as far as their keys, their pages and their roots tell.
    fn compare_entries(&self, _order: ScanOrder, _a: IndexEntry, _b: IndexEntry) -> Ordering {
        Ordering::Equal
    }

    /// Whether a step has only been a plain `UPDATE`, `DELETE` or locking `SELECT` of one table. What such a
    /// statement does with a row depends on nothing but the version of it that it locks.
    fn works_row_by_row(&self, _txn: Txn, _step: u32) -> bool {
        false
    }

    /// Whether a write stores what looks like a clock reading.
    fn writes_reading(&self, _old: Option<RowImageId>, _new: RowImageId) -> bool {
        false
    }

    /// What the host has assumed in the statements that it has run.
    fn assumptions(&self) -> Assumptions {
        Assumptions::default()
    }

    /// Puts back what [`Host::assumptions`] gave earlier.
    fn restore_assumptions(&self, _assumptions: Assumptions) {}

    /// Forgets all that it knows by a transaction's or a version's number, before it runs another workload.
    fn start_over(&self) {}

    /// Whether a step scans a table sequentially that the server would read through an index.
    fn ignores_index(&self, _txn: Txn, _step: u32, _table: Table) -> bool {
        false
    }
}
