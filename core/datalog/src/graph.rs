//! Lists of lists in two allocations, and the graph search, sorting and rehashing that go with them.
//!
//! A ground program has millions of short lists. Kept flat they are quick to build and to drop. Nothing here
//! recurses or goes long without answering a cancel, as a library's version would.

use std::ops::Index;

use detprov_algebra::{Budget, Result};
use hashbrown::HashTable;

/// Stands for no index at all.
pub const NONE: u32 = u32::MAX;

/// A sequence of lists, numbered from 0.
#[derive(Clone, Debug)]
pub struct Lists<T> {
    ends: Vec<usize>,
    items: Vec<T>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { ends: Vec::new(), items: Vec::new() }
    }
}

impl<T> Lists<T> {
    /// Appends a list, and returns its number.
    pub fn push(&mut self, list: impl IntoIterator<Item = T>) -> u32 {
        self.items.extend(list);
        self.ends.push(self.items.len());
        self.len() - 1
    }

    /// The number of lists.
    pub fn len(&self) -> u32 {
        self.ends.len() as u32
    }

    /// Keeps the first `len` lists.
    pub fn truncate(&mut self, len: u32) {
        self.ends.truncate(len as usize);
        self.items.truncate(self.ends.last().copied().unwrap_or(0));
    }

    /// The lists in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[T]> {
        (0..self.len()).map(|list| &self[list])
    }
}

impl Lists<u32> {
    /// `len` lists, filled from `(list, item)` pairs. Items keep their order.
    pub fn group(len: u32, pairs: impl Iterator<Item = (u32, u32)> + Clone, budget: &Budget) -> Result<Self> {
        let mut ends = vec![0; len as usize];
        for (list, _) in pairs.clone() {
            budget.tick()?;
            ends[list as usize] += 1;
        }
        let mut total = 0;
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        budget.spend(total)?;
        let mut items = vec![0; total];
        for (list, item) in pairs {
            budget.tick()?;
            items[ends[list as usize]] = item;
            ends[list as usize] += 1;
        }
        Ok(Self { ends, items })
    }
}

impl<T> Index<u32> for Lists<T> {
    type Output = [T];

    #[inline]
    fn index(&self, list: u32) -> &[T] {
        let list = list as usize;
        let start = if list == 0 { 0 } else { self.ends[list - 1] };
        &self.items[start..self.ends[list]]
    }
}

/// The strongly connected components of a graph. Each comes after every one that it has an edge to.
#[derive(Clone, Debug)]
pub struct Sccs {
    /// The nodes of each component.
    pub members: Lists<u32>,
    /// The component of each node.
    pub of: Vec<u32>,
}

impl Sccs {
    /// Runs Tarjan's algorithm on the graph that lists each node's successors.
    pub fn new(edges: &Lists<u32>, budget: &Budget) -> Result<Self> {
        let len = edges.len() as usize;
        let mut sccs = Self { members: Lists::default(), of: vec![NONE; len] };
        // A node's position on `open` serves as its discovery number.
        let mut low = vec![NONE; len];
        let mut open = Vec::new();
        let mut path = Vec::new();
        for root in 0..edges.len() {
            let mut unseen = (low[root as usize] == NONE).then_some(root);
            loop {
                budget.tick()?;
                if let Some(node) = unseen.take() {
                    low[node as usize] = open.len() as u32;
                    path.push((node as usize, open.len(), &edges[node]));
                    open.push(node);
                }
                let Some((node, position, rest)) = path.last_mut() else { break };
                match rest.first() {
                    Some(&next) if low[next as usize] == NONE => unseen = Some(next),
                    Some(&next) => {
                        if sccs.of[next as usize] == NONE {
                            low[*node] = low[*node].min(low[next as usize]);
                        }
                        *rest = &rest[1..];
                    }
                    None => {
                        if low[*node] as usize == *position {
                            let scc = sccs.members.push(open.drain(*position..));
                            sccs.members[scc].iter().for_each(|&member| sccs.of[member as usize] = scc);
                        }
                        path.pop();
                    }
                }
            }
        }
        Ok(sccs)
    }

    /// Whether each of two nodes reaches the other.
    #[inline]
    pub fn together(&self, left: u32, right: u32) -> bool {
        self.of[left as usize] == self.of[right as usize]
    }
}

/// Sorts with a poll between blocks and during merges, so that a long sort answers a cancel.
pub fn sort(
    items: &mut Vec<u32>,
    compare: impl Fn(u32, u32) -> std::cmp::Ordering,
    budget: &Budget,
) -> Result<()> {
    let mut width = 4096;
    for block in items.chunks_mut(width) {
        budget.spend(block.len())?;
        block.sort_by(|&left, &right| compare(left, right));
    }
    while width < items.len() {
        let mut merged = Vec::with_capacity(items.len());
        for pair in items.chunks(2 * width) {
            let (left, right) = pair.split_at(width.min(pair.len()));
            for &item in itertools::Itertools::merge_by(left.iter(), right, |&&l, &&r| compare(l, r).is_le())
            {
                budget.tick()?;
                merged.push(item);
            }
        }
        *items = merged;
        width *= 2;
    }
    Ok(())
}

/// Doubles a full table. Left to itself it would do so in one step, deaf to a cancel.
#[cold]
pub fn grow(
    table: &mut HashTable<u32>,
    rows: impl Iterator<Item = u32>,
    hash: impl Fn(&u32) -> u64,
    budget: &Budget,
) -> Result<()> {
    let capacity = (2 * table.capacity()).max(3);
    budget.reserve(capacity * size_of::<u32>())?;
    let mut larger = HashTable::with_capacity(capacity);
    for row in rows {
        budget.tick()?;
        larger.insert_unique(hash(&row), row, &hash);
    }
    *table = larger;
    Ok(())
}
