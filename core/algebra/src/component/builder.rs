//! Builds a component from one path for each leaf.

use std::hash::BuildHasher;
use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxBuildHasher;

use super::trie::{Names, Trie};
use super::{Component, Form};
use crate::chains::Chains;
use crate::{Budget, Error, ErrorKind, Result};

/// No node. The root is nobody's child or sibling, so its number is free.
const NONE: u32 = 0;

#[derive(Debug, Default)]
struct Draft {
    parent: u32,
    first_child: u32,
    last_child: u32,
    next_sibling: u32,
    commitments: std::ops::Range<usize>,
    /// The number of the path that ends here.
    path: Option<u32>,
}

/// Collects paths into a trie. Children stand in the order in which they first appear.
#[derive(Debug)]
pub struct ComponentBuilder {
    names: Names,
    nodes: Vec<Draft>,
    commitments: Vec<u32>,
    /// Finds a node by its parent and its set of commitments.
    index: Chains,
    /// For each commitment, the last list that held it, so that comparing two lists needs no sorting.
    seen_in: Vec<u64>,
    lists: u64,
    paths: u32,
}

impl Default for ComponentBuilder {
    fn default() -> Self {
        Self::new()
    }
}

impl ComponentBuilder {
    /// A builder with no path.
    pub fn new() -> Self {
        let mut index = Chains::default();
        index.add(0);
        Self {
            names: Names::default(),
            nodes: vec![Draft::default()],
            commitments: Vec::new(),
            index,
            seen_in: Vec::new(),
            lists: 0,
            paths: 0,
        }
    }

    /// Adds a leaf: for each layer, its commitments. Within a layer their order only affects display.
    ///
    /// A path may not repeat another, or be the start of another.
    pub fn add<L, S>(&mut self, path: impl IntoIterator<Item = L>, budget: &Budget) -> Result<()>
    where
        L: IntoIterator<Item = S>,
        S: AsRef<str>,
    {
        let mut at = Component::ROOT;
        for layer in path {
            if self.draft(at).path.is_some() {
                return Err(self.prefix_error(at));
            }
            at = self.child(at, layer, budget)?;
        }
        if self.draft(at).path.is_some() {
            return Err(Error::new(ErrorKind::InvalidParameter, "two determinations have the same path")
                .detail(format!("The duplicate path is {}.", self.describe(at)))
                .hint("Give each determination of a component its own commitments."));
        }
        if self.draft(at).first_child != NONE {
            return Err(self.prefix_error(at));
        }
        self.nodes[at as usize].path = Some(self.paths);
        self.paths += 1;
        Ok(())
    }

    /// The component, and for each path in the order of addition its leaf.
    pub fn finish(mut self, budget: &Budget) -> Result<(Component, Vec<u32>)> {
        if self.paths == 0 {
            return Ok((Component::flat(0), Vec::new()));
        }
        self.index = Chains::default();
        let mut trie = Trie::open(std::mem::take(&mut self.names));
        let mut leaf_of = vec![0; self.paths as usize];
        let mut leaves = 0;
        let mut pending = vec![(self.draft(Component::ROOT).first_child, 1)];
        while let Some((node, layer)) = pending.pop() {
            budget.tick()?;
            if node == NONE {
                continue;
            }
            let draft = self.draft(node);
            trie.push(layer, self.commitments_of(node));
            if let Some(path) = draft.path {
                leaf_of[path as usize] = leaves;
                leaves += 1;
            }
            pending.extend([(draft.next_sibling, layer), (draft.first_child, layer + 1)]);
        }
        Ok((Component::of(Form::Trie(Arc::new(trie.close()))), leaf_of))
    }

    fn draft(&self, node: u32) -> &Draft {
        &self.nodes[node as usize]
    }

    fn commitments_of(&self, node: u32) -> &[u32] {
        &self.commitments[self.draft(node).commitments.clone()]
    }

    fn intern(&mut self, text: &str) -> usize {
        self.names.get_index_of(text).unwrap_or_else(|| {
            self.seen_in.push(0);
            self.names.insert_full(text.into()).0
        })
    }

    /// Finds or makes the child of `parent` that has these commitments.
    fn child(
        &mut self,
        parent: u32,
        layer: impl IntoIterator<Item: AsRef<str>>,
        budget: &Budget,
    ) -> Result<u32> {
        self.lists += 1;
        let start = self.commitments.len();
        let mut hash = u64::from(parent);
        for text in layer {
            let commitment = self.intern(text.as_ref());
            if std::mem::replace(&mut self.seen_in[commitment], self.lists) != self.lists {
                self.commitments.push(commitment as u32);
                hash = hash.wrapping_add(FxBuildHasher.hash_one(text.as_ref()));
            }
        }
        let commitments = start..self.commitments.len();
        budget.spend(1 + commitments.len())?;
        let same = |&node: &u32| {
            node != Component::ROOT
                && self.draft(node).parent == parent
                && self.draft(node).commitments.len() == commitments.len()
                && self.commitments_of(node).iter().all(|&other| self.seen_in[other as usize] == self.lists)
        };
        let known = self.index.candidates(hash).find(same);
        if let Some(node) = known {
            self.commitments.truncate(start);
            return Ok(node);
        }
        let node = self.index.add(hash);
        self.nodes.push(Draft { parent, commitments, ..Draft::default() });
        match std::mem::replace(&mut self.nodes[parent as usize].last_child, node) {
            NONE => self.nodes[parent as usize].first_child = node,
            elder => self.nodes[elder as usize].next_sibling = node,
        }
        Ok(node)
    }

    fn prefix_error(&self, node: u32) -> Error {
        Error::new(ErrorKind::InvalidParameter, "one determination's path is a prefix of another's")
            .detail(format!("The shorter path is {}.", self.describe(node)))
            .hint("A determination is complete: add a layer to the shorter path, or remove one of the two.")
    }

    fn describe(&self, mut node: u32) -> String {
        let mut layers = Vec::new();
        while node != Component::ROOT {
            let mut texts =
                self.commitments_of(node).iter().map(|&commitment| &self.names[commitment as usize]);
            layers.push(format!("\"{}\"", texts.join(", ")));
            node = self.draft(node).parent;
        }
        format!("{{{}}}", layers.iter().rev().join(", "))
    }
}
