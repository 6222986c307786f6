//! Filters: which rows of a table pass a scan's condition, or conflict with a key.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use detprov_algebra::Result;
use detprov_txn::host::{Filter, Image, Key};
use indexmap::IndexMap;
use pgrx::pg_sys::{self, Datum, HeapTupleData, Oid};
use roaring::RoaringBitmap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Bridge;
use super::constraints::{Constraint, holds};
use super::images::{bytes_of, plain};
use super::recover::{allocating_in, catch, undone};
use super::tables::Table;
use crate::limits::budget;
use crate::query::nodes;

/// Rows between two looks for a cancel.
const BATCH: usize = 4096;

unsafe extern "C-unwind" {
    fn ExecStoreHeapTuple(
        tuple: *mut HeapTupleData,
        slot: *mut pg_sys::TupleTableSlot,
        free: bool,
    ) -> *mut pg_sys::TupleTableSlot;
    fn MemoryContextReset(memory: pg_sys::MemoryContext);
}

enum Test {
    All,
    /// With the user that it is evaluated as.
    Condition(*mut pg_sys::ExprState, Oid),
    Key(Rc<Constraint>, Vec<Option<Datum>>),
}

struct Entry {
    table: Rc<Table>,
    test: Test,
    matches: RefCell<RoaringBitmap>,
    /// How many of the table's written images have been tested; `None` before its initial rows have been.
    tested: Cell<Option<usize>>,
}

#[derive(Default)]
pub struct Filters {
    /// By table, kind and definition.
    all: RefCell<IndexMap<(Oid, u32, Vec<u8>), Rc<Entry>, FxBuildHasher>>,
    pub keys: RefCell<FxHashMap<Image, Vec<Key>>>,
}

impl Bridge {
    fn filter(
        &self,
        table: &Rc<Table>,
        kind: u32,
        definition: Vec<u8>,
        make: impl FnOnce() -> Test,
    ) -> Filter {
        let name = (table.oid, kind, definition);
        if let Some(known) = self.filters.all.borrow().get_index_of(&name) {
            return known as Filter;
        }
        let entry = Entry {
            table: table.clone(),
            test: allocating_in(self.memory, make),
            matches: RefCell::default(),
            tested: Cell::new(None),
        };
        self.filters.all.borrow_mut().insert_full(name, Rc::new(entry)).0 as Filter
    }

    /// The filter of a list of conditions, which mention only the table's columns and constants.
    ///
    /// # Safety
    /// The list is of planned expressions.
    pub(super) unsafe fn condition_filter(&self, table: &Rc<Table>, conditions: *mut pg_sys::List) -> Filter {
        // SAFETY: the caller's promise. The state is made from a copy.
        unsafe {
            let text = std::ffi::CStr::from_ptr(pg_sys::nodeToString(conditions.cast())).to_bytes();
            // Where in a statement a condition stands makes no difference.
            let (mut definition, mut is_location) = (Vec::new(), false);
            for word in text.split_inclusive(|&byte| byte == b' ') {
                definition
                    .extend(word.iter().skip_while(|byte| is_location && matches!(byte, b'-' | b'0'..=b'9')));
                is_location = word == b":location ";
            }
            let user = pg_sys::GetUserId();
            self.filter(table, user.to_u32(), definition, || match conditions.is_null() {
                true => Test::All,
                false => {
                    Test::Condition(pg_sys::ExecInitQual(nodes::copy(conditions), std::ptr::null_mut()), user)
                }
            })
        }
    }

    /// The filter of the rows that conflict with a key.
    pub(super) fn key_filter(
        &self,
        table: &Rc<Table>,
        constraint: &Rc<Constraint>,
        key: &[Option<Datum>],
    ) -> Filter {
        // SAFETY: each value is of its part's type, and the copies live as long as the bridge.
        self.briefly(|| unsafe {
            let parts = || constraint.parts.iter().map(|part| part.layout).zip(key);
            let values: Vec<_> =
                parts().map(|(layout, value)| (layout, value.map(|value| plain(value, layout)))).collect();
            let mut definition = vec![constraint.slot];
            for (layout, value) in &values {
                definition.push(value.is_some().into());
                definition.extend(value.iter().flat_map(|value| bytes_of(value, *layout)));
            }
            let copy = |&(layout, value): &(super::tables::Layout, Option<Datum>)| {
                let value = value?;
                if layout.by_value {
                    return Some(value);
                }
                let bytes = bytes_of(&value, layout);
                let copy = pg_sys::palloc(bytes.len());
                std::ptr::copy_nonoverlapping(bytes.as_ptr(), copy.cast(), bytes.len());
                Some(copy.into())
            };
            self.filter(table, 0, definition, || {
                Test::Key(constraint.clone(), values.iter().map(copy).collect())
            })
        })
    }

    /// Reads the images that pass a filter, once those not yet tested have been.
    pub(super) fn with_matches<T>(
        &self,
        filter: Filter,
        read: impl FnOnce(&RoaringBitmap) -> T,
    ) -> Result<T> {
        let entry = self.filters.all.borrow()[filter as usize].clone();
        let written = entry.table.written.borrow().len();
        if entry.tested.get() != Some(written) {
            if entry.tested.get().is_none() {
                let initial = self.load(entry.table.oid)?;
                self.test(&entry, initial.map(Image))?;
            }
            let fresh = entry.table.written.borrow()[entry.tested.get().unwrap_or(0)..].to_vec();
            self.test(&entry, fresh.into_iter())?;
            entry.tested.set(Some(written));
        }
        Ok(read(&entry.matches.borrow()))
    }

    fn test(&self, entry: &Entry, mut images: impl Iterator<Item = Image>) -> Result<()> {
        let (budget, mut passed) = (budget(), Vec::new());
        loop {
            let batch: Vec<_> = images.by_ref().take(BATCH).collect();
            if batch.is_empty() {
                return Ok(());
            }
            budget.spend(batch.len())?;
            if matches!(entry.test, Test::All) {
                passed.extend(batch.iter().map(|image| image.0));
            } else {
                let mut tuples: Vec<_> = batch.iter().map(|&image| self.tuple(&entry.table, image)).collect();
                let mut verdicts = Vec::with_capacity(batch.len());
                while verdicts.len() < batch.len() {
                    self.aside(|| undone(|| self.evaluate(entry, &mut tuples, &mut verdicts)));
                }
                passed.extend(
                    batch.iter().zip(verdicts).filter(|(_, passes)| *passes).map(|(image, _)| image.0),
                );
            }
            entry.matches.borrow_mut().extend(passed.drain(..));
        }
    }

    /// Adds verdicts until there is one for each tuple, or one raises an error.
    fn evaluate(&self, entry: &Entry, tuples: &mut [HeapTupleData], verdicts: &mut Vec<bool>) {
        let rest = &mut tuples[verdicts.len()..];
        // SAFETY: the loop owns nothing, and the vector has room. The rollback restores the user.
        let result = unsafe {
            if let Test::Condition(_, user) = entry.test {
                pg_sys::SetUserIdAndSecContext(user, pg_sys::SECURITY_LOCAL_USERID_CHANGE as i32);
            }
            let context = self.present(&entry.table, &mut rest[0]);
            pg_sys::CurrentMemoryContext = (*context).ecxt_per_tuple_memory;
            catch(|| {
                for tuple in rest {
                    MemoryContextReset((*context).ecxt_per_tuple_memory);
                    ExecStoreHeapTuple(tuple, entry.table.slot, false);
                    verdicts.push(match &entry.test {
                        Test::All => true,
                        Test::Condition(condition, _) => holds(*condition, context),
                        Test::Key(constraint, key) => {
                            constraint.key(self.estate).is_some_and(|own| constraint.conflict(&own, key))
                        }
                    });
                }
            })
        };
        if let Err(caught) = result {
            caught.unless_fatal();
            // A scan must get the row, to raise the error itself. An index cannot hold it.
            verdicts.push(matches!(entry.test, Test::Condition(..)));
        }
    }

    /// Makes a tuple the one that the bridge's own expressions are evaluated on.
    ///
    /// # Safety
    /// The tuple is of the table, and outlives its use.
    pub(super) unsafe fn present(
        &self,
        table: &Table,
        tuple: &mut HeapTupleData,
    ) -> *mut pg_sys::ExprContext {
        // SAFETY: the caller's promise.
        unsafe {
            let context = pg_sys::MakePerTupleExprContext(self.estate);
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            (*context).ecxt_scantuple = pg_sys::ExecStoreHeapTuple(tuple, table.slot, false);
            context
        }
    }
}
