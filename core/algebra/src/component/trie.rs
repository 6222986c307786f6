//! The arrays behind a component that is not flat.

use std::ops::Range;

use crate::Interner;

/// Commitments' texts, numbered in order of first appearance.
pub(crate) type Names = Interner<Box<str>>;

#[derive(Clone, Debug)]
pub(crate) struct TrieNode {
    pub layer: u32,
    pub parent: u32,
    pub leaves: Range<u32>,
    /// Where its commitments end in `Trie::commitments`. They start where the previous node's end.
    commitments_end: usize,
}

/// A trie in preorder.
#[derive(Clone, Debug)]
pub(crate) struct Trie {
    pub names: Names,
    pub nodes: Vec<TrieNode>,
    pub leaf_nodes: Vec<u32>,
    pub depth: u32,
    commitments: Vec<u32>,
}

impl Trie {
    /// A root, to which `push` adds nodes until `close`.
    pub fn open(names: Names) -> Self {
        let root = TrieNode { layer: 0, parent: 0, leaves: 0..0, commitments_end: 0 };
        Self { names, nodes: vec![root], leaf_nodes: Vec::new(), depth: 0, commitments: Vec::new() }
    }

    /// The trie whose root is its only leaf.
    pub fn single() -> Self {
        Self::open(Names::default()).close()
    }

    /// Adds the next node in preorder. `layer` is at least 1, and at most one more than the last node's.
    pub fn push(&mut self, layer: u32, commitments: &[u32]) {
        let parent = self.climb_above(layer);
        self.commitments.extend_from_slice(commitments);
        let first = self.leaf_nodes.len() as u32;
        self.nodes.push(TrieNode {
            layer,
            parent,
            leaves: first..first,
            commitments_end: self.commitments.len(),
        });
        self.depth = self.depth.max(layer);
    }

    pub fn close(mut self) -> Self {
        self.climb_above(0);
        self
    }

    /// Completes the last node and its ancestors at `layer` and deeper, and returns the node above them.
    fn climb_above(&mut self, layer: u32) -> u32 {
        let mut at = self.nodes.len() as u32 - 1;
        if self.node(at).layer >= layer {
            self.leaf_nodes.push(at);
        }
        while self.node(at).layer >= layer {
            self.nodes[at as usize].leaves.end = self.leaf_nodes.len() as u32;
            if at == 0 {
                break;
            }
            at = self.node(at).parent;
        }
        at
    }

    pub fn node(&self, node: u32) -> &TrieNode {
        &self.nodes[node as usize]
    }

    pub fn commitments(&self, node: u32) -> &[u32] {
        let start = node.checked_sub(1).map_or(0, |previous| self.node(previous).commitments_end);
        &self.commitments[start..self.node(node).commitments_end]
    }

    pub fn children(&self, node: u32) -> impl Iterator<Item = u32> {
        let after = |node: u32| self.leaf_nodes[self.node(node).leaves.end as usize - 1] + 1;
        let end = after(node);
        let within = move |child: u32| (child < end).then_some(child);
        std::iter::successors(within(node + 1), move |&child| within(after(child)))
    }
}
