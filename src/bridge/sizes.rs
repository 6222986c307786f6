//! How large a row is once it is stored, and the rows and index entries that a server rejects as too large.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::{null, null_mut};

use detprov_algebra::Result;
use detprov_txn::host::RowImageId;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::pg_sys::{self, Datum, IndexTuple, Relation};
use pgrx::{PgSqlErrorCode, PgTupleDesc, pg_guard};

use super::tables::Table;
use super::{Bridge, guard, run};
use crate::pg::error::pack_sqlstate;
use crate::pg::ffi::{self, errcode, errfinish, errmsg, errstart, errtableconstraint};
use crate::pg::memory::briefly;

const PAGE: usize = pg_sys::BLCKSZ as usize;
/// `MaxHeapTupleSize`: a page, less its header and one line pointer.
const MAX_HEAP_TUPLE: usize = PAGE - 32;
/// `BTMaxItemSize`: a third of what is left after the header, three line pointers, three tuple ids and the
/// special space.
const MAX_BTREE_ITEM: usize = (PAGE - 56 - 16) / 3 / 8 * 8;
/// `GiSTPageSize`.
const GIST_PAGE: usize = PAGE - 24 - 16;
/// Values that are this small together fit in any built-in kind of index.
const ALWAYS_FITS: usize = PAGE / 4;
/// `TOAST_POINTER_SIZE`. A value stays in its row unless it is longer than this, rounded up.
const TOAST_POINTER: usize = 18;
/// No method compresses a longer value so well that it fits a page.
const NEVER_FITS: usize = 256 * PAGE;
/// `TOAST_TUPLE_THRESHOLD`, above which a row is shortened, and by default to which.
const TOAST_THRESHOLD: usize = (PAGE - 40) / 4 / 8 * 8;

impl Bridge {
    /// How much of a page a written row takes.
    pub(super) fn stored_size(&self, table: &Table, image: RowImageId) -> usize {
        let tuple = self.tuple(table, image);
        let mut size = tuple.t_len as usize;
        if size > TOAST_THRESHOLD {
            // SAFETY: a written image is a tuple of this table, with nothing toasted.
            size = briefly(|| unsafe {
                toasted_size(table, (*tuple.t_data).t_hoff.into(), &self.values(table, image))
            });
        }
        size.next_multiple_of(8)
    }

    /// The stored size of a written row, if it cannot be made to fit a page.
    pub(super) fn size_if_too_big(&self, table: &Table, image: RowImageId) -> Option<usize> {
        if self.tuple(table, image).t_len as usize <= MAX_HEAP_TUPLE {
            return None;
        }
        Some(self.stored_size(table, image)).filter(|&size| size > MAX_HEAP_TUPLE)
    }
}

/// Raises `RelationGetBufferForTuple`'s error.
pub fn row_is_too_big(size: usize) -> ! {
    let message = format!("row is too big: size {size}, maximum size {MAX_HEAP_TUPLE}");
    let code = PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;
    std::panic::resume_unwind(Box::new(ErrorReport::new(code, message, "RelationGetBufferForTuple")))
}

/// The functions that tell how a value is stored.
const TELL_OF_STORAGE: [&str; 3] = ["pg_column_size", "pg_column_compression", "pg_column_toast_chunk_id"];

pub fn tells_of_storage(function: &guard::Function) -> bool {
    function.is_built_in && TELL_OF_STORAGE.contains(&function.name.as_str())
}

/// The model toasts no row that it writes. Only a function that tells of storage could see that.
#[derive(Default)]
pub struct Toasting {
    is_asked_about: Cell<bool>,
    is_left_out: Cell<bool>,
}

impl Toasting {
    pub fn note_function(&self, function: &guard::Function) -> Result<()> {
        self.is_asked_about.set(self.is_asked_about.get() || tells_of_storage(function));
        self.check()
    }

    /// Called when the executor reads a row of that length which the model has written.
    pub fn note_written_row(&self, length: u32) -> Result<()> {
        self.is_left_out.set(self.is_left_out.get() || length as usize > TOAST_THRESHOLD);
        self.check()
    }

    fn check(&self) -> Result<()> {
        if self.is_asked_about.get() && self.is_left_out.get() {
            return Err(guard::refusal(
                "pg_column_size() or its kin beside a written row that a server would toast",
            )
            .hint("Use octet_length(), or write rows of less than 2 kB."));
        }
        Ok(())
    }
}

/// The size of a row with a header of that size, once `heap_toast_insert_or_update` has shortened it.
///
/// # Safety
/// The row is of the table, and none of its values is compressed or out of line.
unsafe fn toasted_size(table: &Table, header: usize, row: &[Option<Datum>]) -> usize {
    let mut pointer = [0_u8; TOAST_POINTER];
    (pointer[0], pointer[1]) =
        (if cfg!(target_endian = "big") { 0x80 } else { 0x01 }, pg_sys::vartag_external::VARTAG_ONDISK as u8);
    let (mut values, mut nulls): (Vec<_>, Vec<_>) =
        row.iter().map(|value| (value.unwrap_or(Datum::null()), value.is_none())).unzip();
    // SAFETY: the table is open, and a heap's options are of this type. The arrays have a place for each column,
    // and only the two header bytes of the pointer are read.
    unsafe {
        let has_toast_table = (*(*table.relation).rd_rel).reltoastrelid != pg_sys::InvalidOid;
        let options = (*table.relation).rd_options.cast::<pg_sys::StdRdOptions>().as_ref();
        let target = options.map_or(TOAST_THRESHOLD, |options| options.toast_tuple_target as usize);
        let description = PgTupleDesc::from_pg_unchecked(table.description());
        let columns: Vec<_> = description.iter().collect();
        let length = |value: Datum| pgrx::varsize_any(value.cast_mut_ptr());
        let mut size = |values: &mut [Datum]| {
            header
                + pg_sys::heap_compute_data_size(table.description(), values.as_mut_ptr(), nulls.as_mut_ptr())
        };
        // The four rounds compress and then move out, first the other columns and then those of storage MAIN.
        for (is_main, compresses) in [(false, true), (false, false), (true, true), (true, false)] {
            let target = if is_main && !compresses { MAX_HEAP_TUPLE } else { target };
            let is_candidate = |&at: &usize| {
                let storage = columns[at].attstorage as u8;
                (row[at].is_some() && columns[at].attlen == -1 && storage != pg_sys::TYPSTORAGE_PLAIN)
                    && is_main == (storage == pg_sys::TYPSTORAGE_MAIN)
                    && length(values[at]) > TOAST_POINTER.next_multiple_of(8)
            };
            let mut candidates: Vec<_> = (0..row.len()).filter(is_candidate).collect();
            candidates.sort_by_key(|&at| std::cmp::Reverse(length(values[at])));
            for at in candidates {
                if size(&mut values) <= target {
                    break;
                }
                let (value, column) = (values[at], columns[at]);
                let is_hopeless = has_toast_table && length(value) > NEVER_FITS;
                if compresses && column.attstorage as u8 != pg_sys::TYPSTORAGE_EXTERNAL && !is_hopeless {
                    let packed =
                        pg_guard_ffi_boundary(|| ffi::toast_compress_datum(value, column.attcompression));
                    values[at] = if packed.is_null() { value } else { packed };
                }
                if has_toast_table && (!compresses || !is_main && header + length(values[at]) > target) {
                    values[at] = pointer.as_ptr().into();
                }
            }
        }
        size(&mut values)
    }
}

/// Forms an index entry as its access method does, which raises an error if it is too large. A B-tree checks
/// its own limit only after uniqueness, so its entry is returned for [`check_btree_entry`].
///
/// # Safety
/// These are the arguments of `aminsert`. The calls are bare, so the caller holds nothing that needs dropping.
pub unsafe fn form_entry(index: Relation, values: *mut Datum, nulls: *mut bool) -> IndexTuple {
    // SAFETY: the caller's promise. `GinState` takes about 10 kB, and the bindings lack it.
    unsafe {
        if !may_not_fit(index, values, nulls) {
            return null_mut();
        }
        match (*(*index).rd_rel).relam {
            pg_sys::BTREE_AM_OID => return ffi::index_form_tuple((*index).rd_att, values, nulls),
            pg_sys::GIST_AM_OID => {
                let state = ffi::initGISTstate(index);
                let mut entry = ffi::gistFormTuple(state, index, values, nulls, true);
                ffi::freeGISTstate(state);
                if !ffi::gistfitpage(&mut entry, 1) {
                    let message = c"index row size %zu exceeds maximum %zu for index \"%s\"";
                    too_large(message, entry, GIST_PAGE, index, null_mut());
                }
            }
            pg_sys::GIN_AM_OID => {
                let mut space = [0_u64; 4096];
                let state = space.as_mut_ptr().cast();
                ffi::initGinState(state, index);
                for at in 0..(*(*index).rd_att).natts as usize {
                    let (column, mut count, mut categories) = (at as u16 + 1, 0, null_mut());
                    let (value, is_null) = (*values.add(at), *nulls.add(at));
                    let keys =
                        ffi::ginExtractEntries(state, column, value, is_null, &mut count, &mut categories);
                    for key in 0..count as usize {
                        ffi::GinFormTuple(
                            state,
                            column,
                            *keys.add(key),
                            *categories.add(key),
                            null(),
                            0,
                            0,
                            true,
                        );
                    }
                }
            }
            _ => {}
        }
        null_mut()
    }
}

/// Whether an entry is long enough to need a closer look. It refuses one whose fate hangs on the index's pages.
#[pg_guard]
unsafe extern "C-unwind" fn may_not_fit(index: Relation, values: *mut Datum, nulls: *mut bool) -> bool {
    // SAFETY: the arrays have an entry for each column of the index. An operator class may store another type
    // than it is given, so the given types are read from the class, and those of INCLUDE columns from the index.
    unsafe {
        let (columns, keys) =
            (PgTupleDesc::from_pg_unchecked((*index).rd_att), (*(*index).rd_index).indnkeyatts);
        let is_btree = (*(*index).rd_rel).relam == pg_sys::BTREE_AM_OID;
        let length = |(at, column): (usize, &pg_sys::FormData_pg_attribute)| {
            let is_stored_as_given = is_btree || at >= keys as usize;
            let given = if is_stored_as_given {
                column.attlen
            } else {
                pg_sys::get_typlen(*(*index).rd_opcintype.add(at))
            };
            match given {
                _ if *nulls.add(at) => 0,
                -1 => pg_sys::toast_raw_datum_size(*values.add(at)),
                fixed => fixed.unsigned_abs().into(),
            }
        };
        let total: usize = columns.iter().enumerate().map(length).sum();
        let splits_long_values = keys == 1 && columns.len() == 1 && *(*index).rd_opcintype == pg_sys::TEXTOID;
        let is_unsure = match (*(*index).rd_rel).relam {
            pg_sys::BRIN_AM_OID => true,
            pg_sys::SPGIST_AM_OID => !splits_long_values,
            _ => false,
        };
        if is_unsure && total > PAGE / 2 - 64 {
            let name = crate::pg::catalog::table_name((*index).rd_id).unwrap_or_default();
            let error = guard::refusal(format!("a value of {total} bytes in index \"{name}\"")).hint(
                "Whether a BRIN or SP-GiST index has room for it depends on its other entries. Use a shorter value.",
            );
            run::with_asking(|run| run.refuse(error))
        }
        total > ALWAYS_FITS
    }
}

/// `_bt_check_third_page`.
///
/// # Safety
/// The entry is from [`form_entry`], whose other conditions hold too.
pub unsafe fn check_btree_entry(entry: IndexTuple, index: Relation, table: Relation) {
    // SAFETY: as the caller promises, the entry is from [`form_entry`], whose other conditions hold too.
    unsafe {
        if !entry.is_null() && size_of_entry(entry) > MAX_BTREE_ITEM {
            let message = c"index row size %zu exceeds btree version 4 maximum %zu for index \"%s\"";
            too_large(message, entry, MAX_BTREE_ITEM, index, table);
        }
    }
}

/// `IndexTupleSize`.
unsafe fn size_of_entry(entry: IndexTuple) -> usize {
    // SAFETY: both callers have just formed the entry.
    usize::from(unsafe { (*entry).t_info } & 0x1fff)
}

unsafe fn too_large(message: &CStr, entry: IndexTuple, most: usize, index: Relation, table: Relation) {
    // SAFETY: both messages take two sizes and a name, and the relations are open or null.
    unsafe {
        let name = (*(*index).rd_rel).relname.data.as_ptr();
        errstart(pg_sys::PGERROR as c_int, null());
        errcode(pack_sqlstate("54000"));
        errmsg(message.as_ptr(), size_of_entry(entry), most, name);
        if !table.is_null() {
            errtableconstraint(table, name);
        }
        errfinish(c"detprov".as_ptr(), 0, c"aminsert".as_ptr());
    }
}
