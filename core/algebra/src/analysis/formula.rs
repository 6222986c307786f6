//! A support as a short formula over commitments.

use itertools::Itertools;

use super::certificate::Prover;
use super::literal::{Literal, Literals};
use super::words::{WIDTH, count_text, one_line, wrap};
use crate::{Budget, Result, Space, Support};

/// What is left to cover may outgrow the support's own diagram by this factor before the search gives up.
const GROWTH: u32 = 64;

/// A formula whose terms are longer than this, on average, gets fewer of them.
const LITERALS_PER_TERM: usize = 20;

/// Conjunctions inside a support, and what they leave of it.
struct Cover {
    terms: Vec<Vec<Literal>>,
    left: Support,
}

impl Cover {
    fn length(&self) -> usize {
        self.terms.iter().map(Vec::len).sum()
    }
}

/// `always`, `never`, or the shorter of a disjunction of minimal conjunctions and the negation of one.
///
/// If neither fits in `most_terms` conjunctions, the text ends by saying how many determinations it leaves out.
pub fn explain(space: &Space, support: &Support, most_terms: usize, budget: &Budget) -> Result<String> {
    space.check(support)?;
    if support.is_empty() || support.is_full() {
        return Ok(if support.is_empty() { "never" } else { "always" }.to_owned());
    }
    let mut literals = Literals::new(space, budget)?;
    let most_literals = most_terms.saturating_mul(LITERALS_PER_TERM);
    let inside = cover(&mut literals, support, most_terms, most_literals, budget)?;
    let rival = if inside.left.is_empty() { inside.length().saturating_sub(2) } else { most_literals };
    let outside = cover(&mut literals, &support.complement(budget)?, most_terms, rival, budget)?;
    // The negation counts as a literal, so that a tie goes to the plain form.
    let words =
        if outside.left.is_empty() && (!inside.left.is_empty() || outside.length() + 1 < inside.length()) {
            let mut words = bracket(words(&literals, outside.terms));
            words[0].insert_str(0, "NOT ");
            words
        } else {
            let mut words = words(&literals, inside.terms);
            if !inside.left.is_empty() {
                words.push(format!(
                    "OR ... ({} more determinations)",
                    count_text(&space.cardinality(&inside.left, budget)?)
                ));
            }
            words
        };
    Ok(wrap(words.iter().map(String::as_str), WIDTH).join("\n"))
}

/// Adds terms until they cover `goal`, or there are `most_terms`, or they have `most_literals` between them.
fn cover(
    literals: &mut Literals,
    goal: &Support,
    most_terms: usize,
    most_literals: usize,
    budget: &Budget,
) -> Result<Cover> {
    let space = literals.space;
    let prover = Prover::new(goal, budget)?;
    let mut found = Vec::new();
    let (mut left, mut length) = (goal.clone(), 0);
    while found.len() < most_terms
        && length < most_literals
        && left.node_count() / GROWTH <= goal.node_count() + GROWTH
    {
        let Some(member) = space.members(&left)?.next() else { break };
        let term = prover.term(literals, &member, true, budget)?;
        let mut factors = Vec::new();
        for own in term.chunk_by(|a, b| a.component == b.component) {
            factors.push(space.leaves(own[0].component, literals.region(own[0].component, own, budget)?));
        }
        let region = space.intersect_all(factors, budget)?;
        left = left.difference(&region, budget)?;
        length += term.len();
        found.push((term, region));
    }

    // A term that is found early may be covered by later ones.
    let mut terms = Vec::new();
    let mut kept = space.nothing();
    let mut later = vec![space.nothing()];
    for (_, region) in found.iter().skip(1).rev().filter(|_| left.is_empty()) {
        later.push(region.union(&later[later.len() - 1], budget)?);
    }
    for (term, region) in found {
        if let Some(later) = later.pop().filter(|_| left.is_empty()) {
            if region.difference(&later, budget)?.is_subset(&kept, budget)? {
                continue;
            }
            kept = kept.union(&region, budget)?;
        }
        terms.push(term);
    }
    terms.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
    Ok(Cover { terms, left })
}

/// A disjunction of terms, with what they all share in front, in pieces between which a line may break.
fn words(literals: &Literals, mut terms: Vec<Vec<Literal>>) -> Vec<String> {
    let conjunction =
        |term: &[Literal]| join(term.iter().map(|&literal| vec![one_line(&literals.text(literal))]), "AND ");
    if let [term] = &terms[..] {
        return conjunction(term);
    }
    let common = terms[0]
        .iter()
        .copied()
        .filter(|literal| terms.iter().all(|term| term.contains(literal)))
        .collect_vec();
    terms.iter_mut().for_each(|term| term.retain(|literal| !common.contains(literal)));
    let either =
        terms.iter().map(|term| if term.len() > 1 { bracket(conjunction(term)) } else { conjunction(term) });
    let either = join(either, "OR ");
    if common.is_empty() { either } else { join([conjunction(&common), bracket(either)], "AND ") }
}

fn join(parts: impl IntoIterator<Item = Vec<String>>, connective: &str) -> Vec<String> {
    let mut words = Vec::new();
    for mut part in parts {
        if !words.is_empty() {
            part[0].insert_str(0, connective);
        }
        words.append(&mut part);
    }
    words
}

fn bracket(mut words: Vec<String>) -> Vec<String> {
    let last = words.len() - 1;
    words[0].insert(0, '(');
    words[last].push(')');
    let whole = words.join(" ");
    if whole.len() < WIDTH / 2 { vec![whole] } else { words }
}
