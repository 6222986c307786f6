//! Streams a support's determinations in the order of their ids.

use crate::{Component, Result, Space, Support, Target};

/// An odometer over the components that skips what the diagram rules out. It borrows nothing.
#[derive(Clone, Debug)]
pub struct Members {
    support: Support,
    sizes: Vec<u32>,
    leaves: Vec<u32>,
    /// Where the diagram stands before each component's leaf is read, and after the last.
    targets: Vec<Target>,
    started: bool,
}

impl Space {
    /// The determinations in `support`, in order.
    pub fn members(&self, support: &Support) -> Result<Members> {
        self.check(support)?;
        let sizes: Vec<u32> = self.components.iter().map(Component::len).collect();
        Ok(Members {
            support: support.clone(),
            leaves: vec![0; sizes.len()],
            targets: vec![support.root(); sizes.len() + 1],
            sizes,
            started: false,
        })
    }
}

impl Members {
    /// Moves `component` to its first possible leaf from `from` on, if there is one.
    fn seek(&mut self, component: usize, from: u32) -> bool {
        let target = self.targets[component];
        let found = match target {
            Target::Node(node) if self.support.node(node).component as usize == component => {
                let edges = self.support.node(node).edges.iter();
                edges.filter_map(|edge| Some((edge.leaves.first_from(from)?, edge.to))).min()
            }
            _ => (from < self.sizes[component]).then_some((from, target)),
        };
        found.map(|found| (self.leaves[component], self.targets[component + 1]) = found).is_some()
    }

    /// The next determination, without copying it.
    pub fn advance(&mut self) -> Option<&[u32]> {
        if self.support.is_empty() {
            return None;
        }
        let mut settled = 0;
        if std::mem::replace(&mut self.started, true) {
            settled = 1 + (0..self.sizes.len()).rfind(|&at| self.seek(at, self.leaves[at] + 1))?;
        }
        // No edge of a reduced diagram is a dead end.
        for component in settled..self.sizes.len() {
            self.seek(component, 0);
        }
        Some(&self.leaves)
    }
}

impl Iterator for Members {
    type Item = Vec<u32>;

    fn next(&mut self) -> Option<Vec<u32>> {
        self.advance().map(<[u32]>::to_vec)
    }
}
