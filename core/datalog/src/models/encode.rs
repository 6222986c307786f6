//! Hands one part to the solver: its completion as clauses, its bounds as counts, and its positive loops.
//!
//! Every variable that is not an atom is defined by the atoms, so each stable model is found once.

use detprov_algebra::Result;
use itertools::Itertools;
use smallvec::SmallVec;

use super::split::Split;
use super::{Graph, Residue};
use crate::ground::Bounds;
use crate::literal::Lit;
use crate::solver::{Solver, TRUE};

/// The solver's literal for the atom at a place in its part.
pub fn variable(place: u32) -> Lit {
    Lit::positive(place + 1)
}

/// A solver for the stable models of a part that pass `checks`.
pub fn solver(
    residue: &Residue<'_>,
    graph: &Graph,
    split: &Split,
    part: u32,
    checks: &[u32],
) -> Result<Solver> {
    let Residue { ground, budget, .. } = residue;
    let translate = |literal: &Lit| {
        let positive = variable(split.place[literal.slot()]);
        if literal.is_negated() { !positive } else { positive }
    };
    let mut solver = Solver::new();
    let decided = split.decided(part).len();
    for place in 0..split.atoms[part].len() {
        budget.tick()?;
        solver.variable(place < decided);
    }
    for &atom in &split.atoms[part] {
        let head = translate(&Lit::positive(atom));
        let on_loop =
            |literal: &&Lit| !literal.is_negated() && graph.positive_cycles.together(atom, literal.atom());
        let loops =
            graph.rules[atom].iter().any(|&rule| ground.bodies[rule].iter().any(|literal| on_loop(&literal)));
        let mut supports = vec![!head];
        for &rule in &graph.rules[atom] {
            budget.spend(1 + ground.bodies[rule].len())?;
            let body = all(&mut solver, ground.bodies[rule].iter().map(translate));
            if !ground.heads[rule as usize].choice {
                solver.require_any([!body, head]);
            }
            if loops {
                solver.loop_rule(head, body, ground.bodies[rule].iter().filter(on_loop).map(translate));
            }
            supports.push(body);
        }
        solver.require_any(supports);
    }
    for &check in checks {
        budget.spend(1 + ground.check_bodies[check].len())?;
        let body = ground.check_bodies[check].iter().map(translate);
        let Some(count) = ground.checks[check as usize].count else {
            solver.require_any(body.map(|literal| !literal));
            continue;
        };
        let (bounds, elements) = ground.counts[count as usize].clone();
        let mut members = Vec::new();
        for (_, elements) in &elements.chunk_by(|&element| ground.element_atoms[element as usize]) {
            let mut misses = Vec::new();
            for element in elements {
                budget.tick()?;
                misses.push(!all(&mut solver, ground.element_bodies[element].iter().map(translate)));
            }
            members.push(!all(&mut solver, misses));
        }
        let body = all(&mut solver, body);
        bound(&mut solver, body, bounds, &members);
    }
    Ok(solver)
}

/// A literal that holds exactly when all of `literals` do.
fn all(solver: &mut Solver, literals: impl IntoIterator<Item = Lit>) -> Lit {
    let literals: SmallVec<[Lit; 8]> = literals.into_iter().filter(|&literal| literal != TRUE).collect();
    if literals.len() <= 1 {
        return literals.first().copied().unwrap_or(TRUE);
    }
    let conjunction = solver.variable(false);
    literals.iter().for_each(|&literal| solver.require_any([!conjunction, literal]));
    solver.require_any(literals.iter().map(|&literal| !literal).chain([conjunction]));
    conjunction
}

/// Requires the number of true members to be within `bounds` wherever `body` holds.
fn bound(solver: &mut Solver, body: Lit, bounds: Bounds, members: &[Lit]) {
    let at_least = |solver: &mut Solver, condition, least| {
        solver.require_count(condition, least, members.iter().copied())
    };
    let at_most = |solver: &mut Solver, condition, most: i64| {
        solver.require_count(condition, members.len() as i64 - most, members.iter().map(|&member| !member));
    };
    at_least(solver, body, bounds.least);
    at_most(solver, body, bounds.most);
    for excluded in bounds.excluded.into_iter().flatten() {
        let above = solver.variable(false);
        at_least(solver, above, excluded + 1);
        at_most(solver, !above, excluded);
        let below = all(solver, [body, !above]);
        at_most(solver, below, excluded - 1);
    }
}
