//! The atoms of one predicate: rows in the order of their derivation, with hash indexes.

use std::hash::Hasher;
use std::ops::Range;

use detprov_algebra::{Budget, Result};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use rustc_hash::FxHasher;

use crate::graph::{NONE, grow};
use crate::value::Value;

/// Which rounds of semi-naive evaluation a literal reads. Rows of the running round are in none.
#[derive(Clone, Copy, Debug)]
pub enum Window {
    /// All but the last.
    Old,
    /// The last.
    New,
    All,
}

/// A set of tuples that only grows. A row's number never changes, so a scan survives an insert.
#[derive(Default)]
pub struct Relation {
    arity: usize,
    cells: Vec<Value>,
    certain: Vec<bool>,
    rows: HashTable<u32>,
    indexes: Vec<Index>,
    last_round: Range<u32>,
}

/// The rows that agree on some columns, chained from the newest to the oldest.
struct Index {
    columns: Vec<usize>,
    newest: HashTable<u32>,
    older: Vec<u32>,
}

/// Keeps each run of eight last values in neighbouring buckets. Programs count upwards and terms are numbered
/// as they come, so this saves most of a large relation's cache misses.
#[inline]
fn hash(values: impl Iterator<Item = Value>) -> u64 {
    let (mut hasher, mut last) = (FxHasher::default(), 0);
    for value in values {
        hasher.write_u32(std::mem::replace(&mut last, value.ordinal()));
    }
    hasher.write_u32(last / 8);
    // The table takes its bucket from the low bits, and tells keys apart by the high ones.
    hasher.finish().wrapping_add(u64::from(last % 8) * (1 << 61 | 1))
}

impl Relation {
    /// An empty relation.
    pub fn new(arity: usize) -> Self {
        Self { arity, ..Self::default() }
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> u32 {
        self.certain.len() as u32
    }

    /// The values of a row.
    #[inline]
    pub fn tuple(&self, row: u32) -> &[Value] {
        &self.cells[row as usize * self.arity..][..self.arity]
    }

    /// Whether a row is known to hold in every model.
    #[inline]
    pub fn is_certain(&self, row: u32) -> bool {
        self.certain[row as usize]
    }

    /// The row that holds `tuple`.
    #[inline]
    pub fn find(&self, tuple: &[Value]) -> Option<u32> {
        self.rows.find(hash(tuple.iter().copied()), |&row| self.tuple(row) == tuple).copied()
    }

    /// Adds `tuple` unless it is there, and returns its row.
    #[inline]
    pub fn insert(&mut self, tuple: &[Value], certain: bool, budget: &Budget) -> Result<u32> {
        let (cells, arity, next) = (&self.cells, self.arity, self.len());
        let stored = |row: u32| &cells[row as usize * arity..][..arity];
        let rehash = |&row: &u32| hash(stored(row).iter().copied());
        if self.rows.len() == self.rows.capacity() {
            grow(&mut self.rows, 0..next, rehash, budget)?;
        }
        match self.rows.entry(hash(tuple.iter().copied()), |&row| stored(row) == tuple, rehash) {
            Entry::Occupied(entry) => {
                self.certain[*entry.get() as usize] |= certain;
                Ok(*entry.get())
            }
            Entry::Vacant(entry) => {
                entry.insert(next);
                self.cells.extend_from_slice(tuple);
                self.certain.push(certain);
                Ok(next)
            }
        }
    }

    /// The rows in a window.
    #[inline]
    pub fn window(&self, window: Window) -> Range<u32> {
        match window {
            Window::Old => 0..self.last_round.start,
            Window::New => self.last_round.clone(),
            Window::All => 0..self.last_round.end,
        }
    }

    /// Ends a round, and tells whether it added anything.
    pub fn end_round(&mut self, budget: &Budget) -> Result<bool> {
        self.last_round = self.last_round.end..self.len();
        for index in 0..self.indexes.len() {
            self.catch_up(index, budget)?;
        }
        Ok(!self.last_round.is_empty())
    }

    /// The number of the index on `columns`, which is built if it is new.
    pub fn index(&mut self, columns: Vec<usize>, budget: &Budget) -> Result<usize> {
        let found = self.indexes.iter().position(|index| index.columns == columns);
        let index = found.unwrap_or_else(|| {
            self.indexes.push(Index { columns, newest: HashTable::new(), older: Vec::new() });
            self.indexes.len() - 1
        });
        self.catch_up(index, budget)?;
        Ok(index)
    }

    fn catch_up(&mut self, index: usize, budget: &Budget) -> Result<()> {
        let Index { columns, newest, older } = &mut self.indexes[index];
        let (cells, arity) = (&self.cells, self.arity);
        let key = |row: u32| columns.iter().map(move |column| cells[row as usize * arity + column]);
        let rehash = |&row: &u32| hash(key(row));
        for row in older.len() as u32..self.last_round.end {
            budget.tick()?;
            if newest.len() == newest.capacity() {
                let heads: Vec<u32> = newest.iter().copied().collect();
                grow(newest, heads.into_iter(), rehash, budget)?;
            }
            let head = newest.entry(hash(key(row)), |&other| key(other).eq(key(row)), rehash).or_insert(NONE);
            older.push(std::mem::replace(head.into_mut(), row));
        }
        Ok(())
    }

    /// The newest row with `key` in an index's columns, or [`NONE`].
    #[inline]
    pub fn newest(&self, index: usize, key: &[Value]) -> u32 {
        let Index { columns, newest, .. } = &self.indexes[index];
        let matches =
            |&row: &u32| columns.iter().zip(key).all(|(&column, &value)| self.tuple(row)[column] == value);
        newest.find(hash(key.iter().copied()), matches).copied().unwrap_or(NONE)
    }

    /// The next older row with the same key as `row`, or [`NONE`].
    #[inline]
    pub fn older(&self, index: usize, row: u32) -> u32 {
        self.indexes[index].older[row as usize]
    }
}
