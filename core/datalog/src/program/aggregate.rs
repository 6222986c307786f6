//! Aggregates, and the two literals that are compiled as aggregates: `a : b` and `not not a`.

use std::rc::Rc;

use detprov_algebra::Result;
use itertools::Itertools;

use super::compile::Compiler;
use super::{Argument, Body, Literal};
use crate::syntax::{self, Comparison, Function, Node, Position, Sign};

/// A function of a set of tuples, between bounds.
#[derive(Debug)]
pub struct Aggregate {
    /// Its number in the program.
    pub id: u32,
    pub sign: Sign,
    pub function: Function,
    /// The rule's variables that the elements read. They are the first variables of each condition.
    pub globals: Vec<usize>,
    pub elements: Vec<Element>,
    /// At most two, each with the aggregate on its left.
    pub bounds: Vec<(Comparison, Argument)>,
    /// An element has a `not not a`, which was compiled as `a`. The two differ only on a positive loop.
    pub has_double_negation: bool,
    /// Its elements are the atoms of a disjunction.
    pub is_disjunction: bool,
    pub position: Position,
}

/// The tuples for which a condition holds.
#[derive(Debug)]
pub struct Element {
    /// The first is the weight.
    pub tuple: Vec<Argument>,
    pub condition: Body,
    /// For [`Function::All`]: one of these must hold wherever the condition does. Each is given its variables.
    pub any: Vec<Body>,
}

impl Aggregate {
    /// The predicate of each atom that it ranges over, and whether that is negated there.
    pub fn reads(&self) -> impl Iterator<Item = (u32, bool)> + Clone {
        let bodies = self.elements.iter().flat_map(|element| element.any.iter().chain([&element.condition]));
        bodies.flat_map(Body::atoms).map(|(atom, negated)| (atom.predicate, negated))
    }
}

impl From<Aggregate> for Literal {
    fn from(aggregate: Aggregate) -> Self {
        Self::Aggregate(Rc::new(aggregate))
    }
}

impl<'a> Compiler<'a, '_> {
    /// An aggregate's bounds, which belong to the rule around it.
    pub fn bounds(&mut self, aggregate: &syntax::Aggregate<'a>) -> Result<Vec<(Comparison, Argument)>> {
        aggregate
            .bounds
            .iter()
            .map(|(comparison, term)| Ok((*comparison, self.arguments(term)?[0])))
            .collect()
    }

    /// An aggregate of the current scope, all of whose own variables must have been met.
    pub fn aggregate(
        &mut self,
        sign: Sign,
        written: &syntax::Aggregate<'a>,
        bounds: Vec<(Comparison, Argument)>,
    ) -> Result<Aggregate> {
        let literals =
            written.elements.iter().flat_map(|element| element.literal.iter().chain(&element.condition));
        let tuples = written.elements.iter().flat_map(|element| &element.tuple);
        let (given, globals) =
            self.scope.narrowed(literals.clone().flat_map(syntax::Literal::nodes).chain(tuples));
        let outer = std::mem::take(&mut self.scope);
        let mut elements = Vec::new();
        for (index, element) in written.elements.iter().enumerate() {
            self.budget.spend(1 + globals.len())?;
            self.scope = given.extended();
            let identity =
                element.literal.as_ref().map(|literal| self.identity(literal, index)).transpose()?;
            let tuple = match element.tuple.split_last() {
                Some((_, terms)) => self.arguments(terms)?,
                None => identity.unwrap_or_default(),
            };
            elements.push(Element { tuple, condition: self.condition(&element.condition)?, any: Vec::new() });
        }
        self.scope = outer;
        Ok(Aggregate {
            id: self.next_id(),
            sign,
            function: written.function,
            globals,
            elements,
            bounds,
            has_double_negation: has_double_negation(literals),
            is_disjunction: false,
            position: written.position,
        })
    }

    /// Adds a literal of `{ ... }`, and returns the tuple that it counts as. An atom counts once with each sign,
    /// and a comparison once for each element and each value of its variables.
    fn identity(&mut self, literal: &syntax::Literal<'a>, element: usize) -> Result<Vec<Argument>> {
        let (tag, parts) = match (self.literal(literal)?.cloned(), literal) {
            (Some(atom), syntax::Literal::Atom(sign, _)) => {
                (3 * i64::from(atom.predicate) + *sign as i64, atom.arguments)
            }
            _ => {
                let variables = self.scope.variables_of(&literal.nodes().cloned().collect_vec());
                (-1 - element as i64, variables.into_iter().map(Argument::Variable).collect())
            }
        };
        Ok([Argument::Value(self.program.values.integer(tag))].into_iter().chain(parts).collect())
    }

    /// `a : b`, which holds if `a` does wherever `b` does.
    pub fn conditional(&mut self, written: &syntax::Conditional<'a>) -> Result<Aggregate> {
        let literals = written.any.iter().chain(written.conditions.iter().flatten());
        let (given, globals) = self.scope.narrowed(literals.clone().flat_map(syntax::Literal::nodes));
        let outer = std::mem::take(&mut self.scope);
        let mut elements = Vec::new();
        for condition in &written.conditions {
            self.scope = given.extended();
            let condition = self.condition(condition)?;
            let within = std::mem::take(&mut self.scope);
            let alternative = |literal| {
                self.budget.spend(1 + condition.variables)?;
                self.scope = within.extended();
                self.condition(std::slice::from_ref(literal))
            };
            let any = written.any.iter().map(alternative).try_collect()?;
            elements.push(Element { tuple: Vec::new(), condition, any });
        }
        self.scope = outer;
        Ok(Aggregate {
            id: self.next_id(),
            sign: Sign::Positive,
            function: Function::All,
            globals,
            elements,
            bounds: self.at_least_one(),
            has_double_negation: has_double_negation(literals),
            is_disjunction: false,
            position: written.position,
        })
    }

    /// `not not a`, as `not not 1 #count { : a }`.
    pub fn double_negation(&mut self, atom: &syntax::Atom<'a>) -> Result<Aggregate> {
        let condition = vec![syntax::Literal::Atom(Sign::Positive, atom.clone())];
        let element =
            syntax::Element { tuple: smallvec::smallvec![Node::Function("", 0)], literal: None, condition };
        let written = syntax::Aggregate {
            function: Function::Count,
            elements: Rc::new([element]),
            bounds: Vec::new(),
            position: atom.position,
        };
        let bounds = self.at_least_one();
        self.aggregate(Sign::NotNot, &written, bounds)
    }

    fn condition(&mut self, literals: &[syntax::Literal<'a>]) -> Result<Body> {
        for literal in literals {
            self.literal(literal)?;
        }
        self.finish()
    }

    fn at_least_one(&mut self) -> Vec<(Comparison, Argument)> {
        vec![(Comparison::GreaterOrEqual, Argument::Value(self.program.values.integer(1)))]
    }

    fn next_id(&mut self) -> u32 {
        self.program.aggregates += 1;
        self.program.aggregates - 1
    }
}

fn has_double_negation<'n, 'a: 'n>(mut literals: impl Iterator<Item = &'n syntax::Literal<'a>>) -> bool {
    literals.any(|literal| matches!(literal, syntax::Literal::Atom(Sign::NotNot, _)))
}
