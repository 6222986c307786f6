//! What differs between PostgreSQL 15 and 18, behind names that are the same in each.

use pgrx::pg_sys::{
    self, EState, IndexAmRoutine, IndexAttrBitmapKind, Node, Query, QueryDesc, RangeTblEntry,
};

#[cfg(not(feature = "pg15"))]
use super::nodes;
use super::nodes::members;

/// What `table_tuple_update` tells its caller about new index entries.
#[cfg(feature = "pg15")]
pub type UpdateIndexes = bool;
#[cfg(not(feature = "pg15"))]
pub type UpdateIndexes = pg_sys::TU_UpdateIndexes::Type;

/// The columns whose change rules out a heap-only update. Since 16, those of a BRIN index do not.
#[cfg(feature = "pg15")]
pub const HOT_BLOCKING: IndexAttrBitmapKind::Type = IndexAttrBitmapKind::INDEX_ATTR_BITMAP_ALL;
#[cfg(not(feature = "pg15"))]
pub const HOT_BLOCKING: IndexAttrBitmapKind::Type = IndexAttrBitmapKind::INDEX_ATTR_BITMAP_HOT_BLOCKING;

/// An index access method whose `aminsert` is to be replaced, and so leaves nothing to clean up.
pub fn without_insert_cleanup(real: &IndexAmRoutine) -> IndexAmRoutine {
    IndexAmRoutine {
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        aminsertcleanup: None,
        ..*real
    }
}

/// `LockTableAclCheck`: the privileges of which any one lets a user take a table lock of that mode.
pub fn privileges_to_lock(mode: u32) -> u32 {
    let changes = pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE | pg_sys::ACL_TRUNCATE;
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let changes = changes | pg_sys::ACL_MAINTAIN;
    match (mode, cfg!(feature = "pg15")) {
        (pg_sys::AccessShareLock, true) => pg_sys::ACL_SELECT,
        (pg_sys::AccessShareLock, false) => changes | pg_sys::ACL_INSERT | pg_sys::ACL_SELECT,
        (pg_sys::RowShareLock, false) | (pg_sys::RowExclusiveLock, _) => changes | pg_sys::ACL_INSERT,
        _ => changes,
    }
}

/// The `ON` condition of a `MERGE`. Before 17 it is in the place of a `WHERE` clause, and this is null.
#[cfg_attr(any(feature = "pg15", feature = "pg16"), expect(unused_variables))]
pub fn merge_condition(query: &Query) -> *mut Node {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    return std::ptr::null_mut();
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    query.mergeJoinCondition
}

/// A query's target list as it was written. Since 18 the list only refers to the expressions that it groups by.
///
/// # Safety
/// The query is analysed.
pub unsafe fn written_targets(query: &Query) -> *mut pg_sys::List {
    #[cfg(feature = "pg18")]
    if query.hasGroupRTE {
        let (query, targets) = (std::ptr::from_ref(query).cast_mut(), query.targetList.cast());
        // SAFETY: it returns a copy, and changes the query only to note subqueries that it has noted already.
        return unsafe { pg_sys::flatten_group_exprs(std::ptr::null_mut(), query, targets).cast() };
    }
    query.targetList
}

/// A new `CHECK` constraint that holds and is enforced.
pub fn mark_valid(check: &mut pg_sys::Constraint) {
    check.initially_valid = true;
    #[cfg(feature = "pg18")]
    {
        check.is_enforced = true;
    }
}

/// The expressions that the columns of a join, or since 18 of a grouping step, stand for.
pub fn aliased_columns(entry: &RangeTblEntry) -> Option<*mut pg_sys::List> {
    match entry.rtekind {
        pg_sys::RTEKind::RTE_JOIN => Some(entry.joinaliasvars),
        #[cfg(feature = "pg18")]
        pg_sys::RTEKind::RTE_GROUP => Some(entry.groupexprs),
        _ => None,
    }
}

/// Makes a range table entry ask for no privilege.
pub fn drop_permissions(entry: &mut RangeTblEntry) {
    #[cfg(feature = "pg15")]
    let permissions = &mut entry.requiredPerms;
    #[cfg(not(feature = "pg15"))]
    let permissions = &mut entry.perminfoindex;
    *permissions = 0;
}

/// Gives a new query the privileges that a copy of another's entry asks for. In 15 they are part of the entry.
///
/// # Safety
/// The entry is a copy of one in the range table of `from`, and `to` has no other.
#[cfg_attr(feature = "pg15", expect(unused_variables))]
pub unsafe fn move_permissions(entry: &mut RangeTblEntry, from: &Query, to: &mut Query) {
    #[cfg(not(feature = "pg15"))]
    if entry.perminfoindex != 0 {
        // SAFETY: the index is into the list of the query that the entry comes from.
        to.rteperminfos =
            unsafe { nodes::list([nodes::copy(pg_sys::getRTEPermissionInfo(from.rteperminfos, entry))]) };
        entry.perminfoindex = 1;
    }
}

/// Raises the error that running a query would, if the caller lacks a privilege on its own range table.
///
/// # Safety
/// The query is analysed.
pub unsafe fn check_permissions(query: &Query) {
    // SAFETY: the lists are those of one query.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms(query.rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions(query.rtable, query.rteperminfos, true);
    }
}

/// `ExecutorRun`, to the end.
///
/// # Safety
/// The query has been started.
pub unsafe fn run_to_end(query: *mut QueryDesc) {
    // SAFETY: that is all that it asks.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
    }
}

/// The numbers of the columns that a statement reads of one entry of its range table.
///
/// # Safety
/// The executor is running, and the index is that of a relation in its range table.
#[cfg(feature = "pg15")]
pub unsafe fn selected_columns(estate: *mut EState, index: pg_sys::Index) -> Vec<i32> {
    // SAFETY: such an entry exists, and has a set or null.
    unsafe { members((*pg_sys::exec_rt_fetch(index, estate)).selectedCols) }
}

/// Since 16 a child table has no such list. It gets the columns that have the names of those read through any parent.
///
/// # Safety
/// The executor is running, and the index is that of a relation in its range table.
#[cfg(not(feature = "pg15"))]
pub unsafe fn selected_columns(estate: *mut EState, index: pg_sys::Index) -> Vec<i32> {
    // SAFETY: a running executor's `es_rteperminfos` holds what its name says, of tables that it has locked.
    unsafe {
        let (entry, all) = (pg_sys::exec_rt_fetch(index, estate), (*estate).es_rteperminfos);
        if (*entry).perminfoindex != 0 {
            return members((*pg_sys::getRTEPermissionInfo(all, entry)).selectedCols);
        }
        let mut columns = Vec::new();
        for parent in nodes::items::<pg_sys::RTEPermissionInfo>(all).into_iter().filter(|&it| (*it).inh) {
            for number in members((*parent).selectedCols) {
                let name = (number > 0).then(|| pg_sys::get_attname((*parent).relid, number as i16, false));
                let own = name.map(|name| i32::from(pg_sys::get_attnum((*entry).relid, name)));
                columns.extend(own.map_or(Some(0), |own| (own > 0).then_some(own)));
            }
        }
        columns
    }
}
