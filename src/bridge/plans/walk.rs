//! Running a scan as it was planned: the order of its rows, and what it locks on its way.

use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::rc::Rc;

use detprov_algebra::Result;
use detprov_txn::assumptions::Assumption;
use detprov_txn::host::{
    Fetch, IndexEntry, Promotion, Request, Rows, Scan, ScanOrder, Target, Version, View,
};
use itertools::Itertools;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlanState};

use super::{Plans, rewrite};
use crate::bridge::indexes::on_entry;
use crate::bridge::initial::tid;
use crate::bridge::run::Run;
use crate::bridge::tables::Table;
use crate::pg::limits::budget;
use crate::pg::memory::briefly;
use crate::pg::nodes::{self, cast, items};

/// A scan through an index as it starts, with the values of its keys. It lives in the current memory context.
pub struct IndexScan {
    /// The conditions that select its rows. They stand for as many of the plan's, which come first there.
    pub conditions: Vec<*mut Node>,
    /// Each index that it reads, by its place among the table's, with the conditions that it is searched by.
    searches: Vec<(usize, Vec<*mut Node>)>,
    order: ScanOrder,
    is_index_only: bool,
}

/// A serializable scan that is under way.
pub struct Walk {
    /// What all its advances have in common.
    fetch: Fetch,
    is_index_only: bool,
    entries: Vec<IndexEntry>,
    /// What it locks of its indexes if it runs to its end, in order. Of a sequential scan, the pages to report.
    targets: Vec<Target>,
    /// How many of the entries and of the targets the model has been told of. The end counts as an entry.
    reported: Cell<(usize, usize)>,
}

/// When this server promotes predicate locks, after `MaxPredicateChildLocks`.
pub fn promotion() -> Promotion {
    let setting = |name: &CStr| {
        // SAFETY: every version has these settings, and their values are C strings.
        let value = unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) };
        value.to_string_lossy().parse::<i32>().expect("the setting is an integer")
    };
    let relation = match setting(c"max_pred_locks_per_relation") {
        share @ ..0 => setting(c"max_pred_locks_per_transaction") / -share - 1,
        most => most,
    };
    Promotion { page: setting(c"max_pred_locks_per_page") as u32, relation: relation.max(0) as u32 }
}

/// An index's condition with a constant for each operand that is not of the row, as `ExecIndexEvalRuntimeKeys`
/// computes them.
///
/// # Safety
/// The condition is of the running scan.
unsafe fn with_values(condition: *mut Node, scan: &mut PlanState) -> *mut Node {
    // SAFETY: the caller's promise. A subquery's state is made for this one use, so the scan must not keep it.
    unsafe {
        let mut value_of = |node: *mut Node| {
            let is_of_row = nodes::any(node, &mut |node, _| cast::<pg_sys::Var>(node).is_some());
            if is_of_row || (*node).type_ == NodeTag::T_Const {
                return None;
            }
            let (kind, kept) = (nodes::Type::of(node), std::mem::replace(&mut scan.subPlan, null_mut()));
            let state = pg_sys::ExecInitExpr(node.cast(), scan);
            scan.subPlan = kept;
            let (mut is_null, mut length, mut by_value) = (false, 0, false);
            let value = pg_sys::ExecEvalExpr(state, scan.ps_ExprContext, &mut is_null);
            pg_sys::get_typlenbyval(kind.oid, &mut length, &mut by_value);
            let value = if length == -1 && !is_null {
                pg_sys::pg_detoast_datum(value.cast_mut_ptr()).into()
            } else {
                value
            };
            Some(
                pg_sys::makeConst(
                    kind.oid,
                    kind.typmod,
                    kind.collation,
                    length.into(),
                    value,
                    is_null,
                    by_value,
                )
                .cast(),
            )
        };
        // Only the operator's own operands are evaluated. Whatever is inside the index's expression stays.
        let condition = nodes::copy(condition);
        let lists = match (*condition).type_ {
            NodeTag::T_OpExpr => (*condition.cast::<pg_sys::OpExpr>()).args,
            NodeTag::T_ScalarArrayOpExpr => (*condition.cast::<pg_sys::ScalarArrayOpExpr>()).args,
            NodeTag::T_RowCompareExpr => (*condition.cast::<pg_sys::RowCompareExpr>()).rargs,
            _ => null_mut(),
        };
        for (at, operand) in items::<Node>(lists).into_iter().enumerate() {
            (*(*lists).elements.add(at)).ptr_value = value_of(operand).unwrap_or(operand).cast();
        }
        condition
    }
}

impl IndexScan {
    /// What a running sequential scan stands for, if it was planned through an index.
    ///
    /// # Safety
    /// The node is a running scan of the table.
    pub unsafe fn of(run: &Run, table: &Table, node: *mut pg_sys::ScanState) -> Option<Self> {
        // SAFETY: as the caller promises, the node is a running scan of the table.
        unsafe {
            let scan = &mut (*node).ps;
            if run.bridge.plans() == Plans::Sequential {
                run.note_ignored_index(scan);
                return None;
            }
            let (plan, entry) = (rewrite::original(scan)?, (*scan.plan.cast::<pg_sys::Scan>()).scanrelid);
            let (source, direction) = match (*plan).type_ {
                NodeTag::T_IndexScan => (plan, Some((*plan.cast::<pg_sys::IndexScan>()).indexorderdir)),
                NodeTag::T_IndexOnlyScan => {
                    (plan, Some((*plan.cast::<pg_sys::IndexOnlyScan>()).indexorderdir))
                }
                _ => ((*plan).lefttree, None),
            };
            let mut searches = Vec::new();
            let conditions = rewrite::conditions(source, &mut |index, own| {
                let (at, own) =
                    (table.index_at(index), own.into_iter().map(|it| with_values(it, scan)).collect_vec());
                let predicate =
                    on_entry(run.bridge.describe_index(&table.indexes[at]).predicate.cast(), entry);
                searches.push((at, own.clone()));
                [own, items(predicate.cast())].concat()
            });
            let order = direction.map_or(ScanOrder::Bitmap, |direction| ScanOrder::Index {
                index: searches[0].0 as u8,
                backward: direction == pg_sys::ScanDirection::BackwardScanDirection,
            });
            Some(Self {
                conditions,
                searches,
                order,
                is_index_only: (*plan).type_ == NodeTag::T_IndexOnlyScan,
            })
        }
    }

    /// The parts of its indexes that it locks if it runs to its end, in order.
    fn targets(&self, run: &Run, table: &Table) -> Vec<Target> {
        let backward = matches!(self.order, ScanOrder::Index { backward: true, .. });
        let of_index = |(at, conditions): &(usize, Vec<*mut Node>)| {
            let (index, description) = (&table.indexes[*at], run.bridge.describe_index(&table.indexes[*at]));
            if !description.is_btree {
                // SAFETY: the index is open.
                let (locks_pages, finds_rows) =
                    unsafe { ((*index.real).ampredlocks, (*index.real).amgettuple.is_some()) };
                if locks_pages {
                    let detail = "It reads an index that is no B-tree. The model locks all of that, and a server less.";
                    run.assume(Assumption::CoarseLocks, detail);
                } else if !finds_rows {
                    let detail = "Its index leads to whole pages. A server locks all their rows, and the model those that match.";
                    run.assume(Assumption::CoarseLocks, detail);
                }
                return vec![Target::Relation(index.oid.to_u32())];
            }
            // SAFETY: `of` put the values in.
            let (leaves, is_exact) = unsafe { description.leaves(conditions, backward) };
            if !is_exact {
                run.assume(
                    Assumption::CoarseLocks,
                    "A server may lock other pages of its index than the model does.",
                );
            }
            leaves.into_iter().map(|leaf| Target::Page(index.oid.to_u32(), leaf.block)).collect()
        };
        self.searches.iter().flat_map(of_index).collect()
    }
}

impl Run<'_> {
    /// Puts the numbers of a scan's versions in the order of its plan. They come with the initial rows first.
    /// `cursor` names the scan for [`Self::advance`].
    pub(in crate::bridge) fn arrange(
        &self,
        table: &Table,
        (scan, view, rows): (Scan, View, &Rows),
        through: Option<&IndexScan>,
        listed: &mut [u32],
        cursor: usize,
    ) -> Result<()> {
        let bridge = self.bridge;
        let begin = |order, index, is_index_only, entries, targets| {
            let (reached, rows, promotion) = (Vec::new(), Vec::new(), promotion());
            let fetch =
                Fetch { scan, view, order, index, reached, after: None, rows, skips_heap: false, promotion };
            let walk = Walk { fetch, is_index_only, entries, targets, reported: Cell::default() };
            bridge.planner.walks.borrow_mut().insert(cursor, Rc::new(walk));
        };
        let Some(through) = through else {
            let is_paged = !rows.later_pages.is_empty();
            if bridge.plans() == Plans::Server && (scan.ordered || is_paged) && !rows.written.is_empty() {
                listed.sort_by_cached_key(|&number| bridge.block_of(bridge.numbered(number)));
            }
            if is_paged {
                let entry = |&number: &u32| IndexEntry { version: bridge.numbered(number), root: None };
                let pages = rows.later_pages.iter().map(|&page| Target::Page(scan.table, page)).collect();
                begin(ScanOrder::Sequential, 0, false, listed.iter().map(entry).collect(), pages);
            }
            return Ok(());
        };
        let entry = |&number: &u32| {
            let version = bridge.numbered(number);
            let root = rows.roots.binary_search_by_key(&version, |(version, _)| *version).ok();
            let root = version.is_initial().then_some(version.image).or(root.map(|at| rows.roots[at].1));
            IndexEntry { version, root }
        };
        let mut entries = listed.iter().map(entry).collect_vec();
        budget().spend(entries.len())?;
        entries.sort_by_cached_key(|&entry| bridge.position_of(table, entry));
        if let ScanOrder::Index { index, backward } = through.order {
            let index = bridge.describe_index(&table.indexes[usize::from(index)]);
            if index.is_btree && entries.len() > 1 {
                let keyed =
                    entries.iter().map(|&entry| (bridge.index_key(table, index, entry.version.image), entry));
                let mut keyed = keyed.collect_vec();
                bridge.aside(|| keyed.sort_by(|a, b| index.compare(&a.0, &b.0)));
                entries = keyed.into_iter().map(|(_, entry)| entry).collect();
            } else if scan.ordered && entries.len() > 1 {
                let detail = "It reads an index that is no B-tree. The model gives those rows in heap order.";
                self.assume(Assumption::SequentialScans, detail);
            }
            if backward {
                entries.reverse();
            }
        }
        listed.iter_mut().zip(&entries).for_each(|(number, entry)| *number = bridge.number(entry.version));
        if self.locks_by_plan() {
            let index = through.searches.iter().map(|(at, _)| *at as u8).min().unwrap_or(0);
            begin(through.order, index, through.is_index_only, entries, through.targets(self, table));
        }
        Ok(())
    }

    /// Forgets the scan, if any, that had this cursor.
    pub(in crate::bridge) fn end_walk(&self, cursor: usize) {
        self.bridge.planner.walks.borrow_mut().remove(&cursor);
    }

    /// Tells the model that a scan has come to a row, counted from 1, or with one more than it has to its end.
    pub(in crate::bridge) fn advance(&self, table: &Table, cursor: usize, position: usize) {
        let Some(walk) = self.bridge.planner.walks.borrow().get(&cursor).cloned() else { return };
        let (passed, locked) = walk.reported.get();
        if position <= passed {
            return;
        }
        let (next, block) =
            (walk.entries.get(passed), |entry: &IndexEntry| self.bridge.block_of(entry.version));
        if walk.fetch.order == ScanOrder::Sequential {
            let page = Target::Page(table.oid.to_u32(), next.map_or(u32::MAX, block));
            let reached = walk.targets.partition_point(|&target| target <= page);
            walk.reported.set((position, reached));
            if reached > locked {
                let reached = walk.targets[locked..reached].to_vec();
                self.ask(Request::Fetch(Box::new(Fetch { reached, ..walk.fetch.clone() })));
            }
            return;
        }
        let rest = walk.entries.iter().skip(passed);
        let (rows, reached): (Vec<Version>, _) = match (walk.fetch.order, next) {
            (ScanOrder::Index { index, .. }, Some(&entry)) => {
                let target = self.target_of(table, index.into(), entry);
                let ahead = walk.targets[locked.saturating_sub(1)..].iter().position(|&it| it == target);
                (
                    vec![entry.version],
                    ahead.map_or(walk.targets.len(), |at| locked.saturating_sub(1) + at + 1),
                )
            }
            // A bitmap is made whole before the first row is read.
            _ => {
                let on_page = rest.take_while(|entry| Some(block(entry)) == next.map(block));
                (on_page.map(|entry| entry.version).collect(), walk.targets.len())
            }
        };
        walk.reported.set((passed + rows.len().max(1), reached));
        let is_all_visible =
            |block| block < table.initial().blocks && self.bridge.page(table, block).is_all_visible;
        self.ask(Request::Fetch(Box::new(Fetch {
            reached: walk.targets[locked..reached].to_vec(),
            after: passed.checked_sub(1).map(|last| walk.entries[last].version),
            rows,
            skips_heap: walk.is_index_only && next.map(block).is_some_and(is_all_visible),
            ..walk.fetch.clone()
        })));
    }

    /// The part of an index that has an entry.
    fn target_of(&self, table: &Table, at: usize, entry: IndexEntry) -> Target {
        let (oid, index): (Oid, _) = (table.indexes[at].oid, self.bridge.describe_index(&table.indexes[at]));
        if !index.is_btree {
            return Target::Relation(oid.to_u32());
        }
        let (key, (block, offset)) =
            (self.bridge.index_key(table, index, entry.version.image), self.bridge.position_of(table, entry));
        Target::Page(oid.to_u32(), briefly(|| index.leaf_of(&key, Some(tid(block, offset)))).block)
    }
}
