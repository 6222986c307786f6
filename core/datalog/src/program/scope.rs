//! Compiles the terms, atoms and literals of one body or condition, and refuses an unsafe one.
//!
//! Arithmetic, intervals and function terms move out of atoms into literals of their own, over fresh variables:
//! `p(X + 1, f(X)) :- q(X)` becomes `p(V, W) :- q(X), V = X + 1, W = f(X)`.

use detprov_algebra::{ErrorKind, Result};
use itertools::Itertools;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::compile::Compiler;
use super::order::order_literals;
use super::{Argument, Atom, Body, Compound, Expression, Literal, Role, Rule};
use crate::syntax::{self, BodyLiteral, Comparison, Node, Position, Sign, Unary};
use crate::value::{Symbol, Value};

/// What a variable is known by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Name<'a> {
    Variable(&'a str),
    /// An interval is one variable, however often its rule is made to mention it.
    Interval(Position),
}

/// The variables and literals of a body or a condition, while it is compiled.
#[derive(Default)]
pub struct Scope<'a> {
    names: FxHashMap<Name<'a>, usize>,
    /// How many variables it has, fresh ones included.
    pub variables: usize,
    /// How many of them, the first, have their values from outside.
    given: usize,
    literals: Vec<Literal>,
    /// The variables that it has to bind.
    occurrences: Vec<(usize, &'a str, Position)>,
}

impl<'a> Scope<'a> {
    /// Makes it ready for another statement.
    pub fn clear(&mut self) {
        self.names.clear();
        self.literals.clear();
        self.occurrences.clear();
        (self.variables, self.given) = (0, 0);
    }

    /// A scope that is given all of this one's variables.
    pub fn extended(&self) -> Self {
        Self {
            names: self.names.clone(),
            variables: self.variables,
            given: self.variables,
            ..Self::default()
        }
    }

    /// A scope that is given only those that `nodes` mention, and their numbers in this one.
    pub fn narrowed<'n>(&self, nodes: impl Iterator<Item = &'n Node<'a>>) -> (Self, Vec<usize>)
    where
        'a: 'n,
    {
        let (mut inner, mut outer) = (Self::default(), Vec::new());
        for name in nodes.filter_map(name) {
            if let Some(&variable) = self.names.get(&name)
                && !inner.names.contains_key(&name)
            {
                inner.names.insert(name, outer.len());
                outer.push(variable);
            }
        }
        (inner.variables, inner.given) = (outer.len(), outer.len());
        (inner, outer)
    }

    /// The variables of terms that have been compiled. An interval is one variable, whatever its ends mention.
    pub fn variables_of(&self, nodes: &[Node<'a>]) -> Vec<usize> {
        let (starts, mut variables, mut end) = (syntax::starts(nodes), Vec::new(), nodes.len());
        while let Some(last) = end.checked_sub(1) {
            variables.extend(name(&nodes[last]).map(|name| self.names[&name]));
            end = if matches!(nodes[last], Node::Interval(_)) { starts[last] } else { last };
        }
        variables
    }

    /// Adds a literal.
    pub fn push(&mut self, literal: Literal) {
        self.literals.push(literal);
    }

    fn variable(&mut self, name: &'a str, position: Position) -> Argument {
        let known = self.names.get(&Name::Variable(name)).copied().filter(|_| name != "_");
        let variable = known.unwrap_or_else(|| self.fresh());
        self.names.insert(Name::Variable(name), variable);
        self.occurrences.push((variable, name, position));
        Argument::Variable(variable)
    }

    fn fresh(&mut self) -> usize {
        self.variables += 1;
        self.variables - 1
    }

    /// A variable or a value that equals `expression`.
    fn argument(&mut self, expression: Expression) -> Argument {
        expression.argument().unwrap_or_else(|| {
            let variable = Argument::Variable(self.fresh());
            self.push(Literal::Compare(variable.into(), Comparison::Equal, expression));
            variable
        })
    }
}

fn name<'a>(node: &Node<'a>) -> Option<Name<'a>> {
    match *node {
        Node::Variable(name, _) => Some(Name::Variable(name)),
        Node::Interval(position) => Some(Name::Interval(position)),
        _ => None,
    }
}

impl<'a> Compiler<'a, '_> {
    /// Adds `literals` to the scope, and finishes it.
    pub fn body(&mut self, literals: &[BodyLiteral<'a>]) -> Result<Body> {
        // A variable that stands outside every aggregate belongs to the whole rule, so those come first.
        let mut bounds = Vec::new();
        for literal in literals {
            match literal {
                BodyLiteral::Plain(syntax::Literal::Atom(Sign::NotNot, atom)) => {
                    for node in &atom.arguments {
                        if let Node::Variable(name, position) = *node {
                            self.scope.variable(name, position);
                        }
                    }
                }
                BodyLiteral::Plain(literal) => _ = self.literal(literal)?,
                BodyLiteral::Aggregate(_, aggregate) => bounds.push(self.bounds(aggregate)?),
                BodyLiteral::Conditional(_) => {}
            }
        }
        let mut bounds = bounds.into_iter();
        for literal in literals {
            let aggregate = match literal {
                BodyLiteral::Plain(syntax::Literal::Atom(Sign::NotNot, atom)) => {
                    self.double_negation(atom)?
                }
                BodyLiteral::Plain(_) => continue,
                BodyLiteral::Aggregate(sign, aggregate) => {
                    self.aggregate(*sign, aggregate, bounds.next().expect("each has its bounds"))?
                }
                BodyLiteral::Conditional(conditional) => self.conditional(conditional)?,
            };
            self.scope.push(aggregate.into());
        }
        self.finish()
    }

    /// The scope's literals, once it is checked that they bind its variables.
    pub fn finish(&mut self) -> Result<Body> {
        let Scope { variables, given, .. } = self.scope;
        let literals = std::mem::take(&mut self.scope.literals);
        let mut bound = (0..variables).map(|variable| variable < given).collect_vec();
        order_literals(&literals, &mut bound, None, |_, _| 0.0, self.budget)?;
        let unsafe_ones = self.scope.occurrences.drain(..).filter(|&(variable, ..)| !bound[variable]);
        if let Some((_, name, position)) = unsafe_ones.min_by_key(|&(.., position)| position) {
            return Err(position.error(ErrorKind::Syntax, format_args!("unsafe variable {name}")).hint(
                "A variable must stand in a positive atom of the body, or equal a term whose variables do.",
            ));
        }
        Ok(Body { literals, variables, position: self.position })
    }

    /// Adds a literal, and returns its atom if it has one. `not not a` is added as `a`.
    pub fn literal(&mut self, literal: &syntax::Literal<'a>) -> Result<Option<&Atom>> {
        let literal = match literal {
            syntax::Literal::Atom(Sign::Not, atom) => Literal::Negative(self.negated(atom)?),
            syntax::Literal::Atom(Sign::NotNot, atom) => Literal::Positive(self.negated(atom)?),
            syntax::Literal::Atom(Sign::Positive, atom) => Literal::Positive(self.read(atom)?),
            syntax::Literal::Compare(left, comparison, right) => {
                Literal::Compare(self.expression(left)?, *comparison, self.expression(right)?)
            }
            syntax::Literal::Boolean(true) => return Ok(None),
            syntax::Literal::Boolean(false) => {
                let any = Expression::from(Argument::Value(Value::default()));
                Literal::Compare(any.clone(), Comparison::NotEqual, any)
            }
        };
        Ok(match self.scope.literals.push_mut(literal) {
            Literal::Positive(atom) | Literal::Negative(atom) => Some(atom),
            _ => None,
        })
    }

    /// An atom that a rule derives.
    pub fn head(&mut self, atom: &syntax::Atom<'a>) -> Result<Atom> {
        let predicate = self.program.predicate(&atom.predicate(), atom.arity);
        self.program.predicates[predicate as usize].defined_at.get_or_insert(atom.position);
        Ok(Atom { predicate, arguments: self.arguments(&atom.arguments)? })
    }

    fn read(&mut self, atom: &syntax::Atom<'a>) -> Result<Atom> {
        let predicate = self.program.predicate(&atom.predicate(), atom.arity);
        self.program.predicates[predicate as usize].read_at.get_or_insert(atom.position);
        Ok(Atom { predicate, arguments: self.arguments(&atom.arguments)? })
    }

    /// `not p(X, f(_))` says that no `p` has that shape, so it negates a projection of `p`. So does `not not`.
    fn negated(&mut self, atom: &syntax::Atom<'a>) -> Result<Atom> {
        if !atom.arguments.iter().any(|node| matches!(node, Node::Anonymous(_))) {
            return self.read(atom);
        }
        let shape = Shape::of(&atom.arguments);
        let arguments = self.arguments(&shape.kept)?;
        let name = format!("{}/{}{}", atom.predicate(), atom.arity, shape.spelling);
        let projection = self.program.predicate(&name, arguments.len());
        if self.program.role(projection) == Role::Own {
            let outer = std::mem::take(&mut self.scope);
            let whole = self.read(&syntax::Atom { arguments: shape.pattern.into(), ..*atom })?;
            // Each hole is one `_` of the pattern, in order.
            let holes = self.scope.occurrences.iter().zip(shape.is_kept).filter(|(_, is_kept)| *is_kept);
            let head = Atom {
                predicate: projection,
                arguments: holes.map(|(hole, _)| Argument::Variable(hole.0)).collect(),
            };
            self.program.predicates[projection as usize].role = Role::Projection(whole.predicate);
            self.scope.push(Literal::Positive(whole));
            let body = self.finish()?;
            self.program.rules.push(Rule { head, choice: false, body });
            self.scope = outer;
        }
        Ok(Atom { predicate: projection, arguments })
    }

    /// The terms that stand in a row in `nodes`.
    pub fn arguments(&mut self, nodes: &[Node<'a>]) -> Result<Vec<Argument>> {
        Ok(self.expressions(nodes)?.into_iter().map(|expression| self.scope.argument(expression)).collect())
    }

    /// One term.
    pub fn expression(&mut self, term: &[Node<'a>]) -> Result<Expression> {
        Ok(self.expressions(term)?.pop().expect("a term is not empty"))
    }

    fn expressions(&mut self, nodes: &[Node<'a>]) -> Result<SmallVec<[Expression; 4]>> {
        let mut stack = SmallVec::<[Expression; 4]>::new();
        for node in nodes {
            self.budget.tick()?;
            let mut pop = || stack.pop().expect("a postfix term has its operands first");
            let (values, scope) = (&mut self.program.values, &mut self.scope);
            let expression = match *node {
                Node::Integer(integer) => Argument::Value(values.integer(integer)).into(),
                Node::String(ref text) => Argument::Value(values.intern(Symbol::String(text))).into(),
                Node::Infimum => Argument::Value(Value::INFIMUM).into(),
                Node::Supremum => Argument::Value(Value::SUPREMUM).into(),
                Node::Function(name, 0) if !name.is_empty() => {
                    let defined = self.constants.get(name).copied();
                    Argument::Value(defined.unwrap_or_else(|| values.intern(Symbol::Constant(name)))).into()
                }
                Node::Function(name, arity) => {
                    let name = values.intern(Symbol::Constant(name));
                    let parts =
                        stack.drain(stack.len() - arity..).map(|part| scope.argument(part)).collect_vec();
                    if parts.iter().all(|part| matches!(part, Argument::Value(_))) {
                        let parts = parts.iter().map(|part| part.under(&[])).collect_vec();
                        Argument::Value(values.function(name, &parts, self.position)?).into()
                    } else {
                        let whole = scope.fresh();
                        scope.push(Literal::Compound(Compound { whole, name, parts }));
                        Argument::Variable(whole).into()
                    }
                }
                Node::Variable(name, position) => scope.variable(name, position).into(),
                Node::Anonymous(position) => scope.variable("_", position).into(),
                Node::Unary(operator) => pop().unary(operator, values, self.position)?,
                Node::Binary(operator) => {
                    let (right, left) = (pop(), pop());
                    self.budget.spend(right.size())?;
                    left.binary(operator, right, values, self.position)?
                }
                Node::Interval(position) => {
                    let (high, low) = (pop(), pop());
                    let known = scope.names.get(&Name::Interval(position)).copied();
                    let variable = known.unwrap_or_else(|| {
                        let variable = scope.fresh();
                        scope.names.insert(Name::Interval(position), variable);
                        scope.push(Literal::Interval(variable, low, high));
                        variable
                    });
                    Argument::Variable(variable).into()
                }
            };
            stack.push(expression);
        }
        Ok(stack)
    }
}

/// An atom's arguments, taken apart into the terms that hold no `_` and the function symbols around them.
#[derive(Default)]
struct Shape<'a> {
    /// Those terms, in a row.
    kept: Vec<Node<'a>>,
    /// The arguments, with a hole for each of those terms and for each `_`.
    pattern: Vec<Node<'a>>,
    /// For each hole, whether it is of the first kind.
    is_kept: Vec<bool>,
    /// Equal for equal patterns.
    spelling: String,
}

impl<'a> Shape<'a> {
    fn of(nodes: &[Node<'a>]) -> Self {
        // For the term that ends at each node: whether it is `_` or a function of one.
        let (starts, mut open, mut stack) = (syntax::starts(nodes), Vec::new(), Vec::new());
        for node in nodes {
            let operands = stack.split_off(stack.len() - node.operands());
            let is_open = match node {
                Node::Function(..) | Node::Unary(Unary::Minus) => operands.contains(&true),
                _ => matches!(node, Node::Anonymous(_)),
            };
            open.push(is_open);
            stack.push(is_open);
        }
        // From the end, a term is met before its parts.
        let (mut shape, mut end) = (Self::default(), nodes.len());
        while let Some(last) = end.checked_sub(1) {
            let (start, is_open) = (starts[last], open[last]);
            end = if is_open { last } else { start };
            if is_open && !matches!(nodes[last], Node::Anonymous(_)) {
                shape.spelling += &format!(" {:?}", nodes[last]);
                shape.pattern.push(nodes[last].clone());
                continue;
            }
            shape.spelling += if is_open { " _" } else { " *" };
            shape.pattern.push(Node::Anonymous(Position { line: 0, column: 0 }));
            shape.is_kept.push(!is_open);
            if !is_open {
                shape.kept.extend(nodes[start..=last].iter().rev().cloned());
            }
        }
        shape.kept.reverse();
        shape.pattern.reverse();
        shape.is_kept.reverse();
        shape
    }
}
