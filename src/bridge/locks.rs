//! Table locks, asked of the model when and in the order in which a server takes them.
//!
//! No hook sees a lock being taken. So each stage's locks are read from what it made: the parser's from the
//! analysed query, the rewriter's from the rewritten one, the planner's from the plan, and those of tuple routing
//! from the executor's state. A stage does nothing else that is shared, so it can wait at its end just as well.

use detprov_txn::host::{LockWaitPolicy, Request};
use itertools::Itertools;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, Node, Oid, Query, RTEKind, RangeTblEntry};

use super::run::Run;
use crate::pg::ffi::get_partition_ancestors;
use crate::pg::nodes::{self, cast, items};
use crate::pg::recover::undone;
use crate::pg::versions;

/// A relation, and PostgreSQL's number for a lock mode.
type Lock = (Oid, u8);

/// Takes the locks of a query that has been analysed or rewritten.
///
/// A function's statements pass these stages only when their plans are not cached. Those that name one relation
/// are left to the executor's start. The rest are parsed anew for each step, as on a new connection.
///
/// # Safety
/// The query is analysed.
pub unsafe fn lock_query(run: &Run, query: *mut Query) {
    if !run.is_live() {
        return;
    }
    // SAFETY: as the caller promises, the query is analysed.
    let locks = unsafe { locks_of(query) };
    if run.is_at_top() || is_in_sql_function() {
        take(run, &locks);
    } else if locks.iter().map(|(relation, _)| relation).unique().count() > 1 {
        run.bridge.has_stale_plans.set(true);
        take(run, &locks);
    }
}

/// Whether `init_sql_fcache` is at work. Before PostgreSQL 18 it parses and plans a function's whole body before
/// it runs any of it, and keeps nothing for the next step.
fn is_in_sql_function() -> bool {
    // SAFETY: a context's name is a static string.
    let context = unsafe { std::ffi::CStr::from_ptr((*pg_sys::CurrentMemoryContext).name) };
    pg_sys::PG_MAJORVERSION_NUM < 18 && context == c"SQL function"
}

pub fn take(run: &Run, locks: &[Lock]) {
    let is_new = |lock| !run.local.borrow().locks.contains(lock);
    if run.context.boundaries && !run.is_at_top() && locks.iter().any(is_new) {
        run.ask(Request::Boundary);
    }
    locks.iter().for_each(|&(relation, mode)| run.lock_relation(relation, mode, LockWaitPolicy::Wait));
}

/// A query's locks, in the order in which `transformStmt` meets its relations.
///
/// # Safety
/// The query is analysed.
pub unsafe fn locks_of(query: *mut Query) -> Vec<Lock> {
    let mut locks = Vec::new();
    // SAFETY: as the caller promises, the query is analysed.
    unsafe { of_query(query, &mut locks) };
    locks
}

unsafe fn of_query(query: *mut Query, locks: &mut Vec<Lock>) {
    // SAFETY: every pointer is a part of the analysed query, or null where the query lacks that clause.
    unsafe {
        pg_sys::check_stack_depth();
        let Some(query) = query.as_ref().filter(|query| query.utilityStmt.is_null()) else { return };
        let within = |node: *mut Node, locks: &mut Vec<Lock>| {
            if query.hasSubLinks {
                nodes::visit(node, &mut |node, depth| {
                    if let Some(subquery) = cast::<Query>(node).filter(|_| depth == 0) {
                        of_query(subquery, locks);
                    }
                });
            }
        };
        for cte in items::<pg_sys::CommonTableExpr>(query.cteList) {
            of_query((*cte).ctequery.cast(), locks);
        }
        let (from, condition) =
            query.jointree.as_ref().map_or(Default::default(), |tree| (tree.fromlist, tree.quals));
        for (index, entry) in (1..).zip(items::<RangeTblEntry>(query.rtable)) {
            let entry = &*entry;
            if entry.relid != Oid::INVALID && entry.rellockmode > 0 {
                locks.push((entry.relid, entry.rellockmode as u8));
            }
            match entry.rtekind {
                RTEKind::RTE_SUBQUERY => of_query(entry.subquery, locks),
                RTEKind::RTE_FUNCTION => within(entry.functions.cast(), locks),
                RTEKind::RTE_TABLEFUNC => within(entry.tablefunc.cast(), locks),
                RTEKind::RTE_VALUES => within(entry.values_lists.cast(), locks),
                RTEKind::RTE_JOIN if query.hasSubLinks => nodes::visit(from.cast(), &mut |node, depth| {
                    if let Some(join) =
                        cast::<pg_sys::JoinExpr>(node).filter(|it| depth == 0 && it.rtindex == index)
                    {
                        within(join.quals, locks);
                    }
                }),
                _ => {}
            }
        }
        if !query.hasSubLinks {
            return;
        }
        // `ORDER BY` and `GROUP BY` put what they need at the end of the target list.
        let (keys, outputs): (Vec<_>, Vec<_>) =
            items::<pg_sys::TargetEntry>(versions::written_targets(query))
                .into_iter()
                .partition(|&it| (*it).resjunk);
        let (keys, outputs) = (nodes::list(keys).cast(), nodes::list(outputs).cast());
        let (targets, returning) = (query.targetList.cast(), query.returningList.cast());
        let clauses: &[*mut Node] = match query.commandType {
            CmdType::CMD_SELECT => {
                &[outputs, condition, query.havingQual, keys, query.limitOffset, query.limitCount]
            }
            CmdType::CMD_INSERT => &[targets, query.onConflict.cast(), returning],
            _ => &[
                condition,
                versions::merge_condition(query),
                returning,
                query.mergeActionList.cast(),
                targets,
            ],
        };
        clauses.iter().for_each(|&clause| within(clause, locks));
    }
}

/// Locks the partitions that running statements have routed a row to since the last call, as `ExecFindPartition`
/// has: each table on the way down, before the row's triggers and before `ON CONFLICT` looks for its key.
pub fn lock_routed_partitions(run: &Run) {
    let mut routed = Vec::new();
    for &query in run.queries.borrow().iter() {
        // SAFETY: the query has started and not ended. A routed partition's entry points to the statement's target.
        unsafe {
            for cell in nodes::cells((*(*query).estate).es_tuple_routing_result_relations) {
                let partition = &*cell.ptr_value.cast::<pg_sys::ResultRelInfo>();
                let oid = (*partition.ri_RelationDesc).rd_id;
                if run.local.borrow_mut().routed.insert(oid) {
                    routed.push((oid, (*(*partition.ri_RootResultRelInfo).ri_RelationDesc).rd_id));
                }
            }
        }
    }
    for (partition, target) in routed {
        // SAFETY: it returns a list of OIDs, the parent's first.
        let ancestors: Vec<_> = unsafe {
            let list = pg_guard_ffi_boundary(|| get_partition_ancestors(partition));
            nodes::cells(list).iter().map(|cell| cell.oid_value).take_while(|&oid| oid != target).collect()
        };
        for table in ancestors.into_iter().rev().chain([partition]) {
            run.lock_relation(table, pg_sys::RowExclusiveLock as u8, LockWaitPolicy::Wait);
        }
    }
}

/// Waits for a lock and gives it up again, unless the transaction had it already.
pub fn lock_briefly(run: &Run, relation: Oid, mode: u8) {
    let held = run.local.borrow().locks.clone();
    undone(|| run.lock_relation(relation, mode, LockWaitPolicy::Wait));
    run.local.borrow_mut().locks = held;
    run.report_notices();
}
