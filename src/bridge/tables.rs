//! The user's tables: holding them open, and redirecting their storage to the model.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::{c_char, c_int};
use std::rc::Rc;

use detprov_algebra::{Error, ErrorKind, Result};
use detprov_txn::host::{Columns, RowImageId};
use indexmap::IndexMap;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, IndexAttrBitmapKind, Oid};

use super::constraints::Constraint;
use super::indexes::Description;
use super::initial::Heap;
use super::{Bridge, guard, heap_am, index_am, triggers};
use crate::pg::error::raise;
use crate::pg::ffi::find_all_inheritors;
use crate::pg::memory::within;
use crate::pg::nodes::members;
use crate::pg::text::from_server_cstr;
use crate::pg::versions;
use crate::pg::{catalog, nodes};

/// The real lock under which the bridge reads a relation. It blocks no reader or writer.
pub const READING: c_int = pg_sys::AccessShareLock as c_int;

/// A table and all that inherit from it or are its partitions. The others are locked for reading.
pub fn descendants(table: Oid) -> Vec<Oid> {
    // SAFETY: it returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(|| find_all_inheritors(table, READING, std::ptr::null_mut()))) }
}

/// The tables whose rows include those of any of these, and these themselves, in order.
pub fn ancestors(tables: &[Oid]) -> Result<Vec<Oid>> {
    let list = tables.iter().map(|table| table.to_u32().to_string()).collect::<Vec<_>>().join(",");
    let query = format!(
        "WITH RECURSIVE up (id) AS (
             SELECT pg_catalog.unnest('{{{list}}}'::pg_catalog.oid[])
             UNION SELECT inhparent FROM pg_catalog.pg_inherits, up WHERE inhrelid OPERATOR(pg_catalog.=) id)
         SELECT id FROM up"
    );
    let mut found = Vec::new();
    crate::pg::for_each_row(&query, |row| {
        found.extend(row[0].map(|id| Oid::from(id.value() as u32)));
        Ok(())
    })?;
    found.sort_by_cached_key(|&table| {
        (catalog::table_name(table), catalog::schema_name(catalog::schema_of(table)))
    });
    Ok(found)
}

/// # Safety
/// The list is of OIDs.
unsafe fn oids(list: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: as the caller promises, the list is of OIDs.
    unsafe { nodes::cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// The model's form of a set of column numbers.
pub fn columns(numbers: impl IntoIterator<Item = i32>) -> Columns {
    let bit = |number: i32| if number == 0 { Columns::MAX } else { 1 << (number - 1).min(127) };
    numbers.into_iter().fold(0, |set, number| set | bit(number))
}

/// How a type's values are laid out.
#[derive(Clone, Copy)]
pub struct Layout {
    pub length: i16,
    pub by_value: bool,
}

pub struct Attribute {
    pub name: String,
    pub layout: Layout,
    pub dropped: bool,
    /// `attgenerated`.
    pub generated: u8,
}

pub struct Index {
    pub oid: Oid,
    pub relation: pg_sys::Relation,
    pub real: *mut pg_sys::IndexAmRoutine,
    modelled: Box<pg_sys::IndexAmRoutine>,
    /// What it enforces, if anything.
    pub constraint: Option<Rc<Constraint>>,
    pub description: OnceCell<Description>,
}

/// A table that holds rows.
pub struct Table {
    pub oid: Oid,
    pub relation: pg_sys::Relation,
    pub attributes: Vec<Attribute>,
    pub indexes: Vec<Index>,
    /// The columns that a foreign key can refer to, and those that any index has.
    pub key_columns: Vec<i32>,
    pub indexed_columns: Vec<i32>,
    /// What a write's triggers can read of a row without the statement saying so.
    pub trigger_columns: Columns,
    /// A slot for rows that are looked at outside any statement.
    pub slot: *mut pg_sys::TupleTableSlot,
    pub heap: OnceCell<Heap>,
    /// The images that have been written to it, in order.
    pub written: RefCell<Vec<RowImageId>>,
    /// Its pages and rows, as the planner first guessed them.
    pub estimate: OnceCell<(u32, f64)>,
    real: *const pg_sys::TableAmRoutine,
    foreign_key_check: Oid,
}

impl Table {
    pub fn description(&self) -> pg_sys::TupleDesc {
        // SAFETY: the slot has a copy of its own, which no invalidation frees.
        unsafe { (*self.slot).tts_tupleDescriptor }
    }

    /// Its initial rows, once a statement has reached it.
    pub fn initial(&self) -> &Heap {
        self.heap.get().expect("the table's rows have been numbered")
    }

    /// The place of one of its indexes among them.
    pub fn index_at(&self, index: Oid) -> usize {
        let place = self.indexes.iter().position(|known| known.oid == index);
        place.unwrap_or_else(|| raise(&self.changed_indexes()))
    }

    fn changed_indexes(&self) -> Error {
        let name = catalog::table_name(self.oid).unwrap_or_default();
        let message = format!("the indexes of table \"{name}\" changed during the enumeration");
        Error::new(ErrorKind::Postgres(*b"55006"), message).hint("Run it again.")
    }

    fn redirect(&self) {
        // SAFETY: an open relation's entry stays where it is.
        unsafe {
            (*self.relation).rd_tableam = heap_am::routine();
            triggers::redirect(self.relation, pg_sys::F_RI_FKEY_CHECK_INS.into(), self.foreign_key_check);
            for index in &self.indexes {
                (*index.relation).rd_indam = std::ptr::from_ref(&*index.modelled).cast_mut();
            }
        }
    }

    /// Fails unless the executor can write to it and reach nothing real.
    pub fn check_writable(&self) -> Result<()> {
        // SAFETY: the relation is open, and the list is a copy.
        let indexes = unsafe {
            let list = pg_sys::RelationGetIndexList(self.relation);
            let indexes = oids(list);
            pg_sys::list_free(list);
            indexes
        };
        // CREATE INDEX CONCURRENTLY does not wait for our lock, and its index would get the model's rows.
        if !indexes.iter().eq(self.indexes.iter().map(|index| &index.oid)) {
            return Err(self.changed_indexes());
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Tables {
    /// Those that hold rows.
    leaves: RefCell<IndexMap<Oid, Rc<Table>>>,
    /// Every relation met, and whether it was met as the target of a write, with all that is under it.
    known: RefCell<IndexMap<Oid, bool>>,
    /// Whether PostgreSQL may have rebuilt an entry, and so undone its redirection.
    disturbed: Cell<bool>,
}

impl Tables {
    pub fn get(&self, oid: Oid) -> Option<Rc<Table>> {
        self.leaves.borrow().get(&oid).cloned()
    }

    /// Called when PostgreSQL has invalidated cache entries. It rebuilds an open one at once if it can.
    pub fn disturb(&self) {
        self.disturbed.set(true);
        self.leaves.try_borrow().iter().flat_map(|leaves| leaves.values()).for_each(|table| table.redirect());
    }

    /// Has PostgreSQL rebuild the entries that it could not rebuild at once, and redirects them again.
    pub fn mend(&self) {
        if self.disturbed.take() {
            let leaves: Vec<_> = self.leaves.borrow().values().cloned().collect();
            for table in leaves {
                // SAFETY: the table is open and locked.
                unsafe { pg_sys::RelationClose(pg_sys::RelationIdGetRelation(table.oid)) };
                table.redirect();
            }
        }
    }

    pub fn restore(&self) {
        for table in self.leaves.borrow().values() {
            // SAFETY: the relations are still open.
            unsafe {
                (*table.relation).rd_tableam = table.real;
                triggers::redirect(
                    table.relation,
                    table.foreign_key_check,
                    pg_sys::F_RI_FKEY_CHECK_INS.into(),
                );
                table.indexes.iter().for_each(|index| (*index.relation).rd_indam = index.real);
            }
        }
    }

    pub fn close(&self) {
        for table in self.leaves.take().values() {
            // SAFETY: each was opened once with this lock, for the resource owner that is current again.
            unsafe {
                table.indexes.iter().for_each(|index| pg_sys::index_close(index.relation, READING));
                pg_sys::relation_close(table.relation, READING);
            }
        }
    }
}

impl Bridge {
    /// Makes a relation fit for a statement to use: redirected if it has rows, and refused if it cannot be.
    pub(super) fn attach(&self, oid: Oid, is_target: bool) -> Result<()> {
        if self.tables.known.borrow().get(&oid).is_some_and(|&was_target| was_target || !is_target) {
            return Ok(());
        }
        // SAFETY: a catalog lookup.
        let kind = unsafe { pg_sys::get_rel_relkind(oid) } as u8;
        let refuse = |what, hint| {
            Err(guard::refusal(format!("{what} \"{}\"", catalog::table_name(oid).unwrap_or_default()))
                .hint(hint))
        };
        match kind {
            _ if oid.to_u32() < pg_sys::FirstNormalObjectId && is_target => {
                return refuse("a write to system table", "Make the change before you enumerate.");
            }
            _ if oid.to_u32() < pg_sys::FirstNormalObjectId => {}
            pg_sys::RELKIND_FOREIGN_TABLE => {
                return refuse("foreign table", "Copy its rows into an ordinary table, and use that.");
            }
            pg_sys::RELKIND_SEQUENCE => {
                return refuse(
                    "a direct read of sequence",
                    "Use currval() for the value that this connection last drew.",
                );
            }
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW => drop(self.table(oid)?),
            _ => {}
        }
        if is_target {
            guard::check_triggers(oid)?;
        }
        // A row can be routed to any partition, and the plan names none of them.
        if is_target && kind == pg_sys::RELKIND_PARTITIONED_TABLE {
            self.tables.known.borrow_mut().insert(oid, true);
            descendants(oid).into_iter().try_for_each(|child| self.attach(child, true))?;
        }
        self.tables.known.borrow_mut().insert(oid, is_target);
        Ok(())
    }

    /// A table that holds rows, opened if it was not yet.
    pub(super) fn table(&self, oid: Oid) -> Result<Rc<Table>> {
        if let Some(table) = self.tables.get(oid) {
            return Ok(table);
        }
        // SAFETY: the table is to stay open past this statement. An abort sets the owner anew.
        let table = unsafe {
            let owner = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            let table = within(self.memory, || self.open_table(oid));
            pg_sys::CurrentResourceOwner = owner;
            Rc::new(table?)
        };
        self.tables.leaves.borrow_mut().insert(oid, table.clone());
        if self.is_simulating.get() {
            table.redirect();
        }
        Ok(table)
    }

    /// The tables that any statement has named.
    pub fn touched_tables(&self) -> Vec<Oid> {
        let is_users = |&oid: &Oid| {
            // SAFETY: a catalog lookup.
            self.tables.get(oid).is_some()
                || unsafe { pg_sys::get_rel_relkind(oid) } as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
        };
        self.tables.known.borrow().keys().copied().filter(is_users).collect()
    }

    /// The tables whose rows have been read or written.
    pub fn loaded_tables(&self) -> Vec<Oid> {
        self.tables
            .leaves
            .borrow()
            .values()
            .filter(|table| table.heap.get().is_some())
            .map(|table| table.oid)
            .collect()
    }

    unsafe fn open_table(&self, oid: Oid) -> Result<Table> {
        // SAFETY: everything is read from the open relation and copied.
        unsafe {
            let relation = pg_sys::relation_open(oid, READING);
            if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                let name = catalog::table_name(oid).unwrap_or_default();
                return Err(guard::refusal(format!("the access method of table \"{name}\"")));
            }
            let mut indexes = Vec::new();
            for index in oids(pg_sys::RelationGetIndexList(relation)) {
                let slot = indexes.iter().filter(|index: &&Index| index.constraint.is_some()).count();
                let index_relation = pg_sys::index_open(index, READING);
                let constraint = Constraint::of(self, relation, index_relation, slot)?.map(Rc::new);
                let real = (*index_relation).rd_indam;
                indexes.push(Index {
                    oid: index,
                    relation: index_relation,
                    real,
                    modelled: index_am::routine(&*real),
                    constraint,
                    description: OnceCell::new(),
                });
            }
            if indexes.len() >= usize::from(u8::MAX) {
                return Err(guard::refusal("a table with more than 254 indexes"));
            }
            let description = pg_sys::CreateTupleDescCopyConstr((*relation).rd_att);
            let attribute = |column: &pg_sys::FormData_pg_attribute| Attribute {
                name: from_server_cstr(column.attname.data.as_ptr().cast::<c_char>()),
                layout: Layout { length: column.attlen, by_value: column.attbyval },
                dropped: column.attisdropped,
                generated: column.attgenerated as u8,
            };
            let indexed = versions::HOT_BLOCKING;
            let key_columns = members(pg_sys::RelationGetIndexAttrBitmap(
                relation,
                IndexAttrBitmapKind::INDEX_ATTR_BITMAP_KEY,
            ));
            let trigger_columns = match guard::triggers(relation) {
                [] => 0,
                triggers if triggers.iter().all(|trigger| trigger.tgisinternal) => {
                    columns(key_columns.iter().copied())
                }
                _ => Columns::MAX,
            };
            Ok(Table {
                oid,
                relation,
                attributes: PgTupleDesc::from_pg_unchecked(description).iter().map(attribute).collect(),
                indexes,
                key_columns,
                indexed_columns: members(pg_sys::RelationGetIndexAttrBitmap(relation, indexed)),
                trigger_columns,
                slot: pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsHeapTuple),
                heap: OnceCell::new(),
                written: RefCell::default(),
                estimate: OnceCell::new(),
                real: (*relation).rd_tableam,
                foreign_key_check: self.foreign_key_check,
            })
        }
    }
}
