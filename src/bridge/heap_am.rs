//! The table access method whose callbacks ask the model.

#![allow(clippy::too_many_arguments, reason = "the callbacks' signatures are PostgreSQL's")]

use std::ffi::c_int;
use std::rc::Rc;
use std::sync::OnceLock;

use detprov_txn::host::{
    Answer, Change, Columns, LockTupleMode, LockWaitPolicy, NewRow, Request, RowLock, TmResult, Version,
};
use pgrx::pg_guard;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, CommandId, ItemPointer, Relation, Snapshot, TM_FailureData, TM_Result, TableScanDesc,
    TupleTableSlot,
};

use super::plans::{self, IndexScan, Plans};
use super::reply::values_in;
use super::run::{self, Phase, Run};
use super::tables::{Table, columns};
use super::{guard, scans, sizes};
use crate::pg::memory::briefly;
use crate::pg::versions::UpdateIndexes;

/// The heap's routine, with the model behind all that a statement can reach.
pub fn routine() -> *const pg_sys::TableAmRoutine {
    static ROUTINE: OnceLock<pg_sys::TableAmRoutine> = OnceLock::new();
    ROUTINE.get_or_init(|| pg_sys::TableAmRoutine {
        scan_begin: Some(scan_begin),
        scan_end: Some(scan_end),
        scan_rescan: Some(scan_rescan),
        scan_getnextslot: Some(scan_next),
        index_fetch_tuple: Some(fetch_by_index),
        tuple_fetch_row_version: Some(fetch),
        tuple_satisfies_snapshot: Some(is_visible),
        tuple_insert: Some(insert),
        tuple_insert_speculative: Some(insert_speculative),
        tuple_complete_speculative: Some(complete_speculative),
        tuple_delete: Some(delete),
        tuple_update: Some(update),
        tuple_lock: Some(lock),
        // SAFETY: the heap's routine is static.
        ..unsafe { *pg_sys::GetHeapamTableAmRoutine() }
    })
}

/// Lends out the statement that has reached a table, and the table with its rows numbered.
///
/// # Safety
/// The relation is open.
pub unsafe fn reach<T>(relation: Relation, work: impl FnOnce(&Run, Rc<Table>) -> T) -> T {
    // SAFETY: an open relation's entry stays where it is.
    let oid = unsafe { (*relation).rd_id };
    run::with_asking(|run| {
        let table = run.or_refuse(run.bridge.table(oid));
        run.or_refuse(run.bridge.heap(&table));
        work(run, table)
    })
}

/// Puts a version in a slot.
unsafe fn store(run: &Run, table: &Table, version: Version, slot: *mut TupleTableSlot) {
    let mut tuple = run.bridge.tuple(table, version.image);
    tuple.t_self = run.bridge.tid(version);
    if !version.is_initial() {
        run.or_refuse(run.bridge.toasting.note_written_row(tuple.t_len));
    }
    let is_own = run.storage.borrow().writer(version) == Some(run.context.txn);
    // SAFETY: the slot takes a copy. Foreign keys and ON CONFLICT ask whether its xmin is this transaction.
    unsafe {
        pg_sys::ExecForceStoreHeapTuple(&mut tuple, slot, false);
        if (*slot).tts_ops != &raw const pg_sys::TTSOpsVirtual {
            let header = &mut *(*pg_sys::ExecFetchSlotHeapTuple(slot, true, std::ptr::null_mut())).t_data;
            header.t_choice.t_heap.t_xmin =
                if is_own { pg_sys::GetTopTransactionId() } else { pg_sys::FrozenTransactionId };
        }
        ((*slot).tts_tid, (*slot).tts_tableOid) = (tuple.t_self, table.oid);
    }
}

#[repr(C)]
struct Cursor {
    base: pg_sys::TableScanDescData,
    /// How many rows have been passed. It is one more than there are once the end has been.
    position: usize,
    /// Whether its rows can differ from one pass to the next.
    varies: bool,
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_begin(
    relation: Relation,
    snapshot: Snapshot,
    keys: c_int,
    _key_data: *mut pg_sys::ScanKeyData,
    _parallel: pg_sys::ParallelTableScanDesc,
    flags: u32,
) -> TableScanDesc {
    run::with_asking(|run| {
        // SAFETY: zero is a valid value of every field.
        unsafe {
            if keys > 0 || flags & pg_sys::ScanOptions::SO_TYPE_SEQSCAN == 0 || run.view(snapshot).is_none() {
                run.refuse(guard::refusal("a scan that is not sequential, such as TABLESAMPLE,"));
            }
            let cursor = pg_sys::palloc0(size_of::<Cursor>()).cast::<Cursor>();
            ((*cursor).base.rs_rd, (*cursor).base.rs_snapshot, (*cursor).base.rs_flags) =
                (relation, snapshot, flags);
            run.cursors.borrow_mut().remove(&cursor.addr());
            cursor.cast()
        }
    })
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_end(scan: TableScanDesc) {
    run::with_current(|run| {
        run.cursors.borrow_mut().remove(&scan.addr());
        run.end_walk(scan.addr());
    });
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_rescan(
    scan: TableScanDesc,
    _keys: *mut pg_sys::ScanKeyData,
    _set: bool,
    _strategy: bool,
    _sync: bool,
    _by_page: bool,
) {
    // SAFETY: `scan_begin` made it.
    let cursor = unsafe { &mut *scan.cast::<Cursor>() };
    cursor.position = 0;
    if cursor.varies {
        run::with_asking(|run| run.cursors.borrow_mut().remove(&scan.addr()));
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn scan_next(
    scan: TableScanDesc,
    direction: pg_sys::ScanDirection::Type,
    slot: *mut TupleTableSlot,
) -> bool {
    pgrx::check_for_interrupts!();
    // SAFETY: `scan_begin` made it.
    unsafe {
        let cursor = &mut *scan.cast::<Cursor>();
        reach(cursor.base.rs_rd, |run, table| {
            let known = run.cursors.borrow().get(&scan.addr()).cloned();
            let rows = known.unwrap_or_else(|| {
                run.end_walk(scan.addr());
                let rows = briefly(|| list(run, &table, cursor, slot));
                run.cursors.borrow_mut().insert(scan.addr(), rows.clone());
                rows
            });
            cursor.position = cursor.position.saturating_add_signed(direction as isize).min(rows.len() + 1);
            run.advance(&table, scan.addr(), cursor.position);
            let Some(&number) = cursor.position.checked_sub(1).and_then(|at| rows.get(at)) else {
                pg_sys::ExecClearTuple(slot);
                return false;
            };
            store(run, &table, run.bridge.numbered(number), slot);
            true
        })
    }
}

/// The numbers of the versions that a scan gives.
unsafe fn list(run: &Run, table: &Rc<Table>, cursor: &mut Cursor, slot: *mut TupleTableSlot) -> Rc<[u32]> {
    if run.phase.get() == Phase::Lineage {
        return run.local.borrow().given.get(&table.oid).into_iter().flatten().collect();
    }
    // Its result would stay in the plan for as long as that happens to be cached.
    if run.planning.get().is_some_and(|planning| planning.is_folding && planning.may_last) {
        run.refuse(
            guard::refusal("a function that reads a table although it is declared immutable")
                .hint("Declare it STABLE."),
        );
    }
    // SAFETY: the slot is a running scan's, and `scan_begin` checked the snapshot.
    let (through, (scan, varies), view) = unsafe {
        let node = scans::node_of(run, slot);
        let through = node.and_then(|node| IndexScan::of(run, table, node));
        let described = scans::describe(run, table, node, through.as_ref());
        (through, described, run.view(cursor.base.rs_snapshot))
    };
    let key = (scan, view.expect("the snapshot is an ordinary one"));
    cursor.varies = varies;
    if let Some(known) = run.local.borrow().listings.get(&key).filter(|_| through.is_none()) {
        return known.clone();
    }
    let Answer::Rows(rows) = run.ask(Request::Scan(key.0, key.1)) else { unreachable!("a scan gets rows") };
    let shown = |image: &u32| rows.hidden.binary_search(&detprov_txn::host::RowImageId(*image)).is_err();
    let initial = table.initial().images();
    let listed = run
        .bridge
        .with_matches(scan.filter, |matches| matches.range(initial).filter(shown).collect::<Vec<_>>());
    let mut listed = run.or_refuse(listed);
    listed.extend(rows.written.iter().map(|&version| run.bridge.number(version)));
    let address = std::ptr::from_mut(cursor).addr();
    run.or_refuse(run.arrange(table, (scan, key.1, &rows), through.as_ref(), &mut listed, address));
    let (listed, mut local) = (Rc::<[u32]>::from(listed), run.local.borrow_mut());
    if local.shape.is_some_and(|shape| shape.has_lineage) {
        local.given.entry(table.oid).or_default().extend(listed.iter());
    }
    if rows.later_pages.is_empty() {
        local.listings.insert(key, listed.clone());
    }
    listed
}

#[pg_guard]
unsafe extern "C-unwind" fn fetch_by_index(
    fetch: *mut pg_sys::IndexFetchTableData,
    tid: ItemPointer,
    snapshot: Snapshot,
    slot: *mut TupleTableSlot,
    again: *mut bool,
    all_dead: *mut bool,
) -> bool {
    // SAFETY: `index_fetch_heap` passes the open table's state, a snapshot, a slot of that table and places for the
    // results, of which only `all_dead` may be null.
    unsafe {
        // The planner looks up a column's least or greatest value in the real table.
        if (*snapshot).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE {
            let real = (*pg_sys::GetHeapamTableAmRoutine()).index_fetch_tuple.expect("the heap has it");
            return pg_guard_ffi_boundary(|| real(fetch, tid, snapshot, slot, again, all_dead));
        }
        reach((*fetch).rel, |run, table| {
            let mut version = run.bridge.version_at(*tid);
            *again = false;
            all_dead.as_mut().into_iter().for_each(|all_dead| *all_dead = false);
            if (*snapshot).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_DIRTY {
                // The model has done any waiting already, so the executor must find no one to wait for.
                ((*snapshot).xmin, (*snapshot).xmax) =
                    (pg_sys::InvalidTransactionId, pg_sys::InvalidTransactionId);
                (*snapshot).speculativeToken = 0;
            } else {
                // A deferred check looks for its row.
                let Answer::Found(Some(live)) = run.ask(Request::Follow(table.oid.to_u32(), version)) else {
                    return false;
                };
                (version, *tid) = (live, run.bridge.tid(live));
                run.local.borrow_mut().subject = Some((live, false));
            }
            store(run, &table, version, slot);
            true
        })
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn fetch(
    relation: Relation,
    tid: ItemPointer,
    snapshot: Snapshot,
    slot: *mut TupleTableSlot,
) -> bool {
    // SAFETY: `table_tuple_fetch_row_version` passes an open table, a tuple id, a snapshot and a slot of that table.
    unsafe {
        reach(relation, |run, table| {
            let version = run.bridge.version_at(*tid);
            store(run, &table, version, slot);
            if let Some(view) = run.view(snapshot).filter(|_| run.context.predicate_locks && run.is_live()) {
                run.ask(Request::FetchOne(table.oid.to_u32(), version, view, plans::promotion()));
            }
            is_visible(relation, slot, snapshot)
        })
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn is_visible(
    relation: Relation,
    slot: *mut TupleTableSlot,
    snapshot: Snapshot,
) -> bool {
    // SAFETY: `table_tuple_satisfies_snapshot` passes an open table, a slot with one of its rows, and a snapshot.
    unsafe {
        reach(relation, |run, table| {
            let request = || {
                Request::Visible(
                    table.oid.to_u32(),
                    run.bridge.version_at((*slot).tts_tid),
                    run.view(snapshot),
                )
            };
            (*snapshot).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_ANY
                || run.ask(request()) == Answer::Flag(true)
        })
    }
}

/// The row in a slot, as the statement's next write.
unsafe fn new_row(run: &Run, table: &Table, slot: *mut TupleTableSlot) -> NewRow {
    run.or_refuse(table.check_writable());
    // SAFETY: the slot holds the row that the executor is writing, and `intern` copies its values.
    let image = run.bridge.intern(table, &unsafe { values_in(slot) });
    let copy = run.local.borrow().copies.get(&image).copied().unwrap_or(0);
    NewRow { image, copy, columns: Columns::MAX, heap_only: false }
}

unsafe fn written(
    run: &Run,
    table: &Table,
    old: Option<Version>,
    version: Version,
    slot: *mut TupleTableSlot,
) {
    run.place(table, old, version);
    *run.local.borrow_mut().copies.entry(version.image).or_default() += 1;
    // SAFETY: it is the executor's slot for this write, which nothing else uses meanwhile.
    unsafe { ((*slot).tts_tid, (*slot).tts_tableOid) = (run.bridge.tid(version), table.oid) };
}

#[pg_guard]
unsafe extern "C-unwind" fn insert(
    relation: Relation,
    slot: *mut TupleTableSlot,
    command: CommandId,
    _options: c_int,
    _bulk: *mut pg_sys::BulkInsertStateData,
) {
    // SAFETY: `table_tuple_insert` passes an open table, and a slot that holds a row of it.
    unsafe {
        reach(relation, |run, table| {
            let new = new_row(run, &table, slot);
            if let Some(size) = run.bridge.size_if_too_big(&table, new.image) {
                sizes::row_is_too_big(size);
            }
            let request = Request::Insert(table.oid.to_u32(), new, run.command(command));
            let Answer::Found(Some(version)) = run.ask(request) else {
                unreachable!("an insert gets its version")
            };
            written(run, &table, None, version, slot);
        })
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn insert_speculative(
    relation: Relation,
    slot: *mut TupleTableSlot,
    command: CommandId,
    options: c_int,
    state: *mut pg_sys::BulkInsertStateData,
    _token: u32,
) {
    // SAFETY: a speculative insert has the same arguments as any other.
    unsafe { insert(relation, slot, command, options, state) }
}

#[pg_guard]
unsafe extern "C-unwind" fn complete_speculative(
    _relation: Relation,
    slot: *mut TupleTableSlot,
    _token: u32,
    succeeded: bool,
) {
    if !succeeded {
        run::with_asking(|run| {
            // SAFETY: it is the slot that `insert_speculative` gave its tuple id.
            let version = run.bridge.version_at(unsafe { (*slot).tts_tid });
            run.ask(Request::Retract(version));
            run.local.borrow_mut().copies.entry(version.image).and_modify(|copies| *copies -= 1);
        })
    }
}

/// Tells the executor what became of an attempt on a version, and returns the version that it ended at.
unsafe fn report(
    run: &Run,
    answer: &Answer,
    asked: Version,
    failure: *mut TM_FailureData,
) -> (TM_Result::Type, Version) {
    let &Answer::Row(attempt, version) = answer else { unreachable!("a row is asked for") };
    let (result, command) = match attempt {
        TmResult::Granted => (TM_Result::TM_Ok, None),
        TmResult::Invisible => (TM_Result::TM_Invisible, None),
        TmResult::SelfModified(command) => {
            (TM_Result::TM_SelfModified, Some(run.local.borrow().first_command + command - 1))
        }
        TmResult::Updated => (TM_Result::TM_Updated, None),
        TmResult::Deleted => (TM_Result::TM_Deleted, None),
        TmResult::Skipped => (TM_Result::TM_WouldBlock, None),
    };
    let (ctid, cmax) = (run.bridge.tid(asked), command.unwrap_or(CommandId::MAX));
    // SAFETY: the executor always passes a place for the failure. MERGE asks whether it was this transaction that
    // changed the row.
    unsafe {
        let xmax = command.map_or(pg_sys::InvalidTransactionId, |_| pg_sys::GetTopTransactionId());
        ((*failure).ctid, (*failure).xmax, (*failure).cmax) = (ctid, xmax, cmax);
    }
    (result, version)
}

#[pg_guard]
unsafe extern "C-unwind" fn delete(
    relation: Relation,
    tid: ItemPointer,
    command: CommandId,
    _snapshot: Snapshot,
    crosscheck: Snapshot,
    _wait: bool,
    failure: *mut TM_FailureData,
    moves: bool,
) -> TM_Result::Type {
    // SAFETY: `table_tuple_delete` passes an open table, a tuple id, a snapshot or null, and a place for the failure.
    unsafe {
        reach(relation, |run, table| {
            let (old, command, crosscheck) =
                (run.bridge.version_at(*tid), run.command(command), run.view(crosscheck));
            let change = Change {
                table: table.oid.to_u32(),
                old,
                new: None,
                moves,
                mode: LockTupleMode::Update,
                command,
                crosscheck,
            };
            report(run, &run.ask(Request::Change(change)), old, failure).0
        })
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn update(
    relation: Relation,
    tid: ItemPointer,
    slot: *mut TupleTableSlot,
    command: CommandId,
    _snapshot: Snapshot,
    crosscheck: Snapshot,
    _wait: bool,
    failure: *mut TM_FailureData,
    lock_mode: *mut pg_sys::LockTupleMode::Type,
    update_indexes: *mut UpdateIndexes,
) -> TM_Result::Type {
    // SAFETY: `table_tuple_update` passes an open table, a tuple id, a slot with the new row, a snapshot or null,
    // and places for the three results.
    unsafe {
        reach(relation, |run, table| {
            let (old, mut new) = (run.bridge.version_at(*tid), new_row(run, &table, slot));
            let changed = run.bridge.differences(old.image, new.image);
            let touches = |numbers: &[i32]| changed.iter().any(|number| numbers.contains(number));
            new.heap_only = !touches(&table.indexed_columns) && !table.indexed_columns.contains(&0);
            new.heap_only &=
                run.bridge.plans() == Plans::Sequential || run.bridge.fits_beside(&table, old, new.image);
            new.columns = scans::assigned(run, table.oid) | columns(changed.iter().copied());
            let mode =
                if touches(&table.key_columns) { LockTupleMode::Update } else { LockTupleMode::NoKeyUpdate };
            let (command, crosscheck) = (run.command(command), run.view(crosscheck));
            let change = Change {
                table: table.oid.to_u32(),
                old,
                new: Some(new),
                moves: false,
                mode,
                command,
                crosscheck,
            };
            // `heap_update` finds that a row is too big after it has the old one, and before it tells SSI.
            let too_big = run.bridge.size_if_too_big(&table, new.image);
            let request = if too_big.is_some() {
                let wait_policy = LockWaitPolicy::Wait;
                Request::LockRow(RowLock {
                    table: change.table,
                    version: old,
                    mode,
                    wait_policy,
                    chase: false,
                    command,
                })
            } else {
                Request::Change(change)
            };
            let (result, version) = report(run, &run.ask(request), old, failure);
            if result == TM_Result::TM_Ok {
                if let Some(size) = too_big {
                    sizes::row_is_too_big(size);
                }
                written(run, &table, Some(old), version, slot);
            }
            (*lock_mode, *update_indexes) = (
                mode as pg_sys::LockTupleMode::Type,
                UpdateIndexes::from(result == TM_Result::TM_Ok && !new.heap_only),
            );
            result
        })
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn lock(
    relation: Relation,
    tid: ItemPointer,
    _snapshot: Snapshot,
    slot: *mut TupleTableSlot,
    command: CommandId,
    mode: pg_sys::LockTupleMode::Type,
    policy: pg_sys::LockWaitPolicy::Type,
    flags: u8,
    failure: *mut TM_FailureData,
) -> TM_Result::Type {
    let mode =
        [LockTupleMode::KeyShare, LockTupleMode::Share, LockTupleMode::NoKeyUpdate, LockTupleMode::Update]
            [mode as usize];
    let wait_policy = [LockWaitPolicy::Wait, LockWaitPolicy::Skip, LockWaitPolicy::Fail][policy as usize];
    let chase = u32::from(flags) & pg_sys::TUPLE_LOCK_FLAG_FIND_LAST_VERSION != 0;
    // SAFETY: `table_tuple_lock` passes an open table, a tuple id that may be changed, a slot of that table, and a
    // place for the failure.
    unsafe {
        reach(relation, |run, table| {
            let asked = run.bridge.version_at(*tid);
            let lock = RowLock {
                table: table.oid.to_u32(),
                version: asked,
                mode,
                wait_policy,
                chase,
                command: run.command(command),
            };
            let (result, version) = report(run, &run.ask(Request::LockRow(lock)), asked, failure);
            store(run, &table, version, slot);
            (*tid, (*failure).ctid, (*failure).traversed) =
                ((*slot).tts_tid, (*slot).tts_tid, version != asked);
            // The result is made of the version that was locked, and not of the one that was scanned.
            if let Some(given) = run.local.borrow_mut().given.get_mut(&table.oid) {
                given.remove(run.bridge.number(asked));
                given.extend((result == TM_Result::TM_Ok).then(|| run.bridge.number(version)));
            }
            result
        })
    }
}
