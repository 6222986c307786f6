//! Computes, on supports, the atoms that only follow from choices. No model is visited.

use std::collections::VecDeque;

use detprov_algebra::{Fold, Result, Space, Support};

use super::split::Split;
use super::{Graph, Residue};
use crate::graph::{Lists, NONE};

/// Fills in the supports of the atoms that are in no part, which must start empty.
///
/// No cycle among them passes through negation, so each is a least fixpoint over what is below it.
pub fn extend(
    residue: &Residue<'_>,
    graph: &Graph,
    split: &Split,
    space: &Space,
    supports: &mut [Support],
) -> Result<()> {
    let Residue { ground, budget, .. } = residue;
    let follows = |atom: u32| split.place[atom as usize] == NONE && !graph.rules[atom].is_empty();
    let reads =
        ground.occurrences().map(|(literal, rule)| (literal.atom(), ground.heads[rule as usize].atom));
    let on_cycle = reads.filter(|&(atom, head)| follows(head) && graph.cycles.together(atom, head));
    let readers = Lists::group(supports.len() as u32, on_cycle, budget)?;
    let mut queued = vec![true; supports.len()];
    let mut queue = VecDeque::new();
    for members in graph.cycles.members.iter() {
        budget.tick()?;
        queue.extend(members.iter().copied().filter(|&atom| follows(atom)));
        while let Some(atom) = queue.pop_front() {
            queued[atom as usize] = false;
            let mut any = Fold::union();
            for &rule in &graph.rules[atom] {
                let mut all = Fold::intersection();
                for literal in &ground.bodies[rule] {
                    let support = &supports[literal.slot()];
                    all.push(
                        if literal.is_negated() { support.complement(budget)? } else { support.clone() },
                        budget,
                    )?;
                }
                any.push(all.finish(budget)?.unwrap_or_else(|| space.everything()), budget)?;
            }
            if let Some(support) = any.finish(budget)?.filter(|support| *support != supports[atom as usize]) {
                supports[atom as usize] = support;
                queue.extend(
                    readers[atom]
                        .iter()
                        .filter(|&&head| !std::mem::replace(&mut queued[head as usize], true)),
                );
            }
        }
    }
    Ok(())
}
