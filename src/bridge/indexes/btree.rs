//! Which leaf pages of a real B-tree a scan reads, and on which a row's entry lies, after `nbtsearch.c`.

use std::ptr::null_mut;
use std::rc::Rc;

use itertools::Itertools;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Node, Oid};

use super::Description;
use super::bounds::{Bound, Operand};
use crate::pg::ffi::{_bt_compare, _bt_mkscankey, BTMetaPageData, BTPageOpaqueData, BTScanInsertData};

/// `BTORDER_PROC`.
pub const ORDER_FUNCTION: u16 = 1;

/// A B-tree's strategies.
const LESS: u16 = 1;
const EQUAL: u16 = 3;
const GREATER: u16 = 5;

/// Lists of values multiply into at most this many ranges. The later columns then narrow nothing.
const MAX_RANGES: usize = 10_000;

/// A copy of a page.
#[repr(C, align(8))]
pub struct Page([u8; pg_sys::BLCKSZ as usize]);

impl Page {
    fn as_ptr(&self) -> pg_sys::Page {
        self.0.as_ptr().cast_mut().cast()
    }

    fn links(&self) -> &BTPageOpaqueData {
        // SAFETY: every page of a B-tree ends with these.
        unsafe { &*self.0[self.0.len() - size_of::<BTPageOpaqueData>()..].as_ptr().cast() }
    }

    /// The offsets of its items, without the high key that all but the rightmost page begin with.
    fn items(&self) -> std::ops::Range<u16> {
        // SAFETY: it is a page.
        let last = unsafe { pg_sys::PageGetMaxOffsetNumber(self.as_ptr()) };
        1 + u16::from(self.links().btpo_next != 0)..last + 1
    }

    fn child(&self, offset: u16) -> u32 {
        // SAFETY: an item of an inner page starts with its downlink.
        unsafe {
            let item = pg_sys::PageGetItem(self.as_ptr(), pg_sys::PageGetItemId(self.as_ptr(), offset));
            pgrx::itemptr::item_pointer_get_both(*item.cast::<ItemPointerData>()).0
        }
    }
}

/// A leaf page. Leaves compare as they lie in the index.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leaf {
    /// The downlinks that lead to it, or to its right sibling if it is not `is_at_path`.
    path: Vec<u16>,
    is_at_path: bool,
    /// 0 stands for the one leaf that an index without any will have.
    pub block: u32,
}

/// One column of a place in the index: a value, with its type if that is not the column's own.
type Part = (Option<Datum>, Oid);

/// A place between two entries, as an insertion scan key.
type Place = *mut BTScanInsertData;

impl Bound {
    pub(super) fn is_equality(&self) -> bool {
        self.strategy == EQUAL || matches!(self.operand, Operand::IsNull)
    }

    /// The values that it compares with. A NULL matches nothing, unless it is searched for.
    fn values(&self) -> Vec<Part> {
        let array = match self.operand {
            Operand::IsNull | Operand::IsNotNull => return vec![(None, Oid::INVALID)],
            Operand::Value(None) | Operand::Any(None) => return Vec::new(),
            Operand::Value(value) => return vec![(value, self.subtype)],
            Operand::Any(Some(array)) => array,
        };
        let (mut length, mut by_value, mut align) = (0, false, 0);
        let (mut values, mut nulls, mut count) = (null_mut(), null_mut(), 0);
        // SAFETY: the operand is an array, and the results have `count` entries.
        unsafe {
            let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let element = (*array).elemtype;
            pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
            pg_sys::deconstruct_array(
                array,
                element,
                length.into(),
                by_value,
                align,
                &mut values,
                &mut nulls,
                &mut count,
            );
            (0..count as usize)
                .filter(|&at| !*nulls.add(at))
                .map(|at| (Some(*values.add(at)), self.subtype))
                .collect()
        }
    }
}

impl Description {
    fn page(&self, block: u32) -> Rc<Page> {
        // SAFETY: the buffer is pinned and locked while it is copied.
        let read = || unsafe {
            let buffer = pg_sys::ReadBuffer(self.relation, block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let page = Rc::new(pg_sys::BufferGetPage(buffer).cast::<Page>().read());
            pg_sys::UnlockReleaseBuffer(buffer);
            page
        };
        self.pages.borrow_mut().entry(block).or_insert_with(read).clone()
    }

    /// The place before all the entries that start with these values, or with `is_after` after them.
    fn place(&self, parts: &[Part], is_after: bool) -> Place {
        // SAFETY: the key has room for each key column, and comes with their flags and functions.
        unsafe {
            let place = pg_guard_ffi_boundary(|| _bt_mkscankey(self.relation, null_mut()));
            ((*place).nextkey, (*place).keysz) = (is_after, parts.len() as i32);
            for (at, (&(value, subtype), column)) in parts.iter().zip(&self.columns).enumerate() {
                let key = &mut *(&raw mut (*place).scankeys).cast::<pg_sys::ScanKeyData>().add(at);
                let Some(value) = value else { continue };
                (key.sk_flags, key.sk_argument) = (key.sk_flags & !(pg_sys::SK_ISNULL as i32), value);
                if ![Oid::INVALID, column.input_type].contains(&subtype) {
                    let function = pg_sys::get_opfamily_proc(column.family, column.input_type, subtype, 1);
                    pg_sys::fmgr_info(function, &mut key.sk_func);
                }
            }
            place
        }
    }

    /// Whether an item lies before a place.
    fn is_before(&self, page: &Page, offset: u16, place: Place) -> bool {
        // SAFETY: the page is a copy of one of this index's, and has the item.
        unsafe {
            pg_guard_ffi_boundary(|| _bt_compare(self.relation, place, page.as_ptr(), offset))
                >= i32::from(!(*place).nextkey)
        }
    }

    /// The downlink under which a place lies, as `_bt_binsrch` finds it.
    fn downlink(&self, page: &Page, place: Place) -> u16 {
        let std::ops::Range { mut start, mut end } = page.items();
        while end - start > 1 {
            let middle = start + (end - start) / 2;
            *(if self.is_before(page, middle, place) { &mut start } else { &mut end }) = middle;
        }
        start
    }

    /// The leaves from the last of `starts` to the first of `ends`, in order.
    fn between(&self, starts: &[Place], ends: &[Place]) -> Vec<Leaf> {
        // SAFETY: the first page of a B-tree holds these.
        let (root, level) = unsafe {
            let first = self.page(0);
            let meta = &*pg_sys::PageGetContents(first.as_ptr()).cast::<BTMetaPageData>();
            (meta.btm_fastroot, meta.btm_fastlevel)
        };
        let children = |parent: Leaf| {
            pgrx::check_for_interrupts!();
            let page = self.page(parent.block);
            let first = starts.iter().map(|&place| self.downlink(&page, place)).max().unwrap_or(0);
            let last = ends.iter().map(|&place| self.downlink(&page, place)).min().unwrap_or(0);
            let child = |offset| {
                let path = parent.path.iter().copied().chain([offset]).collect();
                Leaf { path, is_at_path: true, block: page.child(offset) }
            };
            (first..=last).map(child).collect_vec()
        };
        let top = vec![Leaf { path: Vec::new(), is_at_path: true, block: root }];
        (0..level).fold(top, |pages, _| pages.into_iter().flat_map(children).collect())
    }

    /// The leaf of the entry with a key and a heap position. With none, it is the first that the key could be on.
    pub fn leaf_of(&self, key: &[Option<Datum>], mut tid: Option<ItemPointerData>) -> Leaf {
        let parts = key[..self.width()].iter().map(|&value| (value, Oid::INVALID)).collect_vec();
        let place = self.place(&parts, false);
        // SAFETY: the position outlives the search.
        unsafe { (*place).scantid = tid.as_mut().map_or(null_mut(), std::ptr::from_mut) };
        self.between(&[place], &[place]).swap_remove(0)
    }

    /// The size of an entry with these values, one for each of the index's columns.
    pub fn size_of(&self, values: &[Option<Datum>]) -> usize {
        let (mut values, mut nulls): (Vec<_>, Vec<_>) =
            values.iter().map(|value| (value.unwrap_or(Datum::null()), value.is_none())).unzip();
        // SAFETY: the arrays are as long as the description.
        let entry = unsafe {
            &*pg_sys::index_form_tuple((*self.relation).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr())
        };
        usize::from(entry.t_info & pg_sys::INDEX_SIZE_MASK as u16)
    }

    /// How many bytes of entries a leaf still has room for.
    pub fn room_on(&self, leaf: &Leaf) -> usize {
        match leaf.block {
            0 => {
                pg_sys::BLCKSZ as usize - size_of::<pg_sys::PageHeaderData>() - size_of::<BTPageOpaqueData>()
            }
            // SAFETY: it is a page.
            block => unsafe { pg_sys::PageGetFreeSpace(self.page(block).as_ptr()) },
        }
    }

    /// The leaves that a scan reads if it runs to its end, in its order; and false if it may read others.
    ///
    /// # Safety
    /// The conditions are those that the planner gave the index, with constants for their operands.
    pub unsafe fn leaves(&self, conditions: &[*mut Node], backward: bool) -> (Vec<Leaf>, bool) {
        // SAFETY: the caller's promise.
        let bounds = conditions.iter().filter_map(|&it| unsafe { self.bound(it) }).collect_vec();
        if bounds.iter().any(|bound| bound.values().is_empty()) {
            return (Vec::new(), true);
        }
        let (mut prefixes, mut fixed) = (vec![Vec::new()], 0);
        while let Some(equality) = bounds.iter().find(|it| it.column == fixed && it.is_equality()) {
            let values = equality.values();
            if prefixes.len() * values.len() > MAX_RANGES {
                break;
            }
            let longer = prefixes.iter().cartesian_product(&values);
            prefixes = longer.map(|(prefix, &value)| [&prefix[..], &[value]].concat()).collect();
            fixed += 1;
        }
        let is_limit =
            |it: &&Bound| it.column == fixed && !it.is_equality() && !matches!(it.operand, Operand::Any(_));
        let limits = bounds.iter().filter(is_limit).collect_vec();
        let mut leaves =
            prefixes.iter().flat_map(|prefix| self.range(prefix, &limits, backward)).collect_vec();
        leaves.sort_unstable();
        if backward {
            leaves.reverse();
        }
        let leaves = leaves.into_iter().unique_by(|leaf| leaf.block).collect_vec();
        // `_bt_preprocess_keys` can find that two conditions on a column contradict, and then nothing is read.
        let may_contradict = bounds.iter().filter(|it| it.column < fixed).count() > fixed;
        // Since 17, a scan for a list of values may try the next leaf before it descends again.
        let may_look_ahead = pg_sys::PG_MAJORVERSION_NUM >= 17 && prefixes.len() > 1;
        let is_exact = match leaves.len() {
            // A range that ends before it starts is not seen to be empty until a leaf has been read.
            0 => false,
            1 => !may_contradict,
            _ => fixed + limits.len() == conditions.len() && !may_look_ahead,
        };
        (leaves, is_exact)
    }

    /// The leaves that a scan reads of the entries that start with `prefix`, under limits on the next column.
    fn range(&self, prefix: &[Part], limits: &[&Bound], backward: bool) -> Vec<Leaf> {
        let (mut starts, mut ends) = (vec![self.place(prefix, false)], vec![self.place(prefix, true)]);
        let with = |part: Part, is_after| self.place(&[prefix, &[part]].concat(), is_after);
        for limit in limits {
            let column = &self.columns[limit.column];
            // Every limit leaves out the NULLs, at whichever end they are.
            let past_nulls = with((None, Oid::INVALID), column.has_nulls_first);
            (if column.has_nulls_first { &mut starts } else { &mut ends }).push(past_nulls);
            if let Operand::Value(value) = limit.operand {
                let is_start = (limit.strategy > EQUAL) != column.is_descending;
                let is_strict = [LESS, GREATER].contains(&limit.strategy);
                let place = with((value, limit.subtype), is_start == is_strict);
                (if is_start { &mut starts } else { &mut ends }).push(place);
            }
        }
        // A forward scan stops at a page whose high key equals its limit. Before version 17, a backward one
        // starts on the page after that.
        let stops_at_high_key = !backward || pg_sys::PG_MAJORVERSION_NUM >= 17;
        // SAFETY: the places were made above.
        ends.iter().for_each(|&end| unsafe { (*end).pivotsearch = stops_at_high_key });
        let mut leaves = self.between(&starts, &ends);
        // Pages have no low key, so a backward scan goes on until it has met an entry that is out of range.
        if let Some(last) = leaves.first().filter(|last| backward && last.block != 0) {
            let page = self.page(last.block);
            let ends_here = page
                .items()
                .next()
                .is_some_and(|first| starts.iter().any(|&it| self.is_before(&page, first, it)));
            if !ends_here && page.links().btpo_prev != 0 {
                leaves.push(Leaf {
                    path: last.path.clone(),
                    is_at_path: false,
                    block: page.links().btpo_prev,
                });
            }
        }
        leaves
    }
}
