//! A program as it is written: its syntax tree, and the errors that point into its text.

mod lexer;
mod literals;
mod parser;
mod pool;
mod terms;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

use detprov_algebra::{Error, ErrorKind};
pub use lexer::{is_name, out_of_range};
pub use parser::Parser;

/// A place in the program's text. Both count from 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

impl Position {
    /// An error about what stands here.
    pub fn error(self, kind: ErrorKind, message: impl fmt::Display) -> Error {
        Error::new(kind, format!("{message} at {self}"))
    }

    /// The refusal of a construct that clingo has and this language lacks.
    pub fn unsupported(self, construct: impl fmt::Display, instead: &str) -> Error {
        self.error(ErrorKind::Unsupported, format_args!("unsupported {construct}")).hint(instead)
    }
}

/// An operation on one integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unary {
    Minus,
    Absolute,
    Complement,
}

/// An operation on two integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    And,
    Or,
    Xor,
}

/// How two terms are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    /// Whether terms that are ordered so pass.
    #[inline]
    pub fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
        }
    }

    /// The comparison that passes what this one fails.
    fn negated(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    /// The same comparison with its sides exchanged.
    pub fn flipped(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }
}

/// The predicate that `#show term : body.` derives, with the term as its argument.
pub const SHOWN: &str = "#show";

/// The predicate that `#minimize` and weak constraints derive, with a weight, a priority and a tuple.
pub const COST: &str = "#cost";

/// An operand or an operator of a [`Term`].
#[derive(Clone, Debug)]
pub enum Node<'a> {
    Integer(i64),
    String(Cow<'a, str>),
    Infimum,
    Supremum,
    /// A name and a number of arguments. A constant has no argument, and a tuple has no name.
    Function(&'a str, usize),
    Variable(&'a str, Position),
    Anonymous(Position),
    Unary(Unary),
    Binary(Binary),
    Interval(Position),
}

impl Node<'_> {
    /// How many of the terms before it are its own.
    pub fn operands(&self) -> usize {
        match self {
            Self::Function(_, arity) => *arity,
            Self::Unary(_) => 1,
            Self::Binary(_) | Self::Interval(_) => 2,
            _ => 0,
        }
    }
}

/// A term in postfix order, so that nothing recurses on one, however long.
pub type Term<'a> = smallvec::SmallVec<[Node<'a>; 1]>;

/// For each node, where the term that ends with it starts.
pub fn starts(nodes: &[Node<'_>]) -> Vec<usize> {
    let mut starts = Vec::with_capacity(nodes.len());
    for (index, node) in nodes.iter().enumerate() {
        starts.push((0..node.operands()).fold(index, |start, _| starts[start - 1]));
    }
    starts
}

/// A predicate with its arguments.
#[derive(Clone, Debug)]
pub struct Atom<'a> {
    pub name: &'a str,
    /// It has a minus sign: classical negation.
    pub negative: bool,
    pub arity: usize,
    /// Its terms, one after the other.
    pub arguments: Term<'a>,
    pub position: Position,
}

impl<'a> Atom<'a> {
    /// The name of its predicate. `-p` is a predicate of its own.
    pub fn predicate(&self) -> Cow<'a, str> {
        if self.negative { format!("-{}", self.name).into() } else { self.name.into() }
    }
}

/// How many times `not` stands before something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    Positive = 0,
    Not = 1,
    NotNot = 2,
}

/// What can stand in a head, a body or a condition.
#[derive(Clone, Debug)]
pub enum Literal<'a> {
    Atom(Sign, Atom<'a>),
    Compare(Term<'a>, Comparison, Term<'a>),
    Boolean(bool),
}

impl<'a> Literal<'a> {
    /// The same with one more `not`.
    pub fn negated(self) -> Self {
        match self {
            Self::Atom(sign, atom) => {
                Self::Atom(if sign == Sign::Not { Sign::NotNot } else { Sign::Not }, atom)
            }
            Self::Compare(left, comparison, right) => Self::Compare(left, comparison.negated(), right),
            Self::Boolean(holds) => Self::Boolean(!holds),
        }
    }

    /// The nodes of its terms.
    pub fn nodes(&self) -> impl Iterator<Item = &Node<'a>> {
        let terms: [&[Node<'a>]; 2] = match self {
            Self::Atom(_, atom) => [&atom.arguments, &[]],
            Self::Compare(left, _, right) => [left, right],
            Self::Boolean(_) => [&[], &[]],
        };
        terms.into_iter().flatten()
    }
}

/// What an aggregate makes of its tuples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Count,
    Sum,
    /// `#sum+`, which leaves out negative weights.
    PositiveSum,
    Min,
    Max,
    /// That of a conditional literal: 1 if each condition implies its literal, and otherwise 0.
    All,
}

/// `tuple : literal : condition`.
#[derive(Clone, Debug)]
pub struct Element<'a> {
    /// It is empty in a disjunction and in `{ ... }`, which counts its literals.
    pub tuple: Term<'a>,
    /// There is none in a body's `#count`, `#sum`, `#min` and `#max`.
    pub literal: Option<Literal<'a>>,
    pub condition: Vec<Literal<'a>>,
}

impl<'a> Element<'a> {
    /// The same, but only for instances whose weight is an integer.
    pub fn with_integer_weight(mut self) -> Self {
        let terms = self.tuple.split_last().map_or(&[][..], |(_, terms)| terms);
        if let Some(last) = starts(terms).iter().rposition(|&start| start == 0) {
            // `weight & 0` is defined for exactly the integers, and cannot overflow.
            let masked =
                terms[..=last].iter().cloned().chain([Node::Integer(0), Node::Binary(Binary::And)]).collect();
            self.condition.push(Literal::Compare(
                masked,
                Comparison::Equal,
                smallvec::smallvec![Node::Integer(0)],
            ));
        }
        self
    }
}

/// A comparison that has an aggregate on its left.
pub type Bound<'a> = (Comparison, Term<'a>);

/// Elements in braces, and bounds.
#[derive(Clone, Debug)]
pub struct Aggregate<'a> {
    pub function: Function,
    pub elements: Rc<[Element<'a>]>,
    pub bounds: Vec<Bound<'a>>,
    pub position: Position,
}

/// `literal : condition` in a body. Pools give it several of each.
#[derive(Debug)]
pub struct Conditional<'a> {
    pub any: Vec<Literal<'a>>,
    pub conditions: Vec<Vec<Literal<'a>>>,
    pub position: Position,
}

/// One part of a body.
#[derive(Clone, Debug)]
pub enum BodyLiteral<'a> {
    Plain(Literal<'a>),
    Aggregate(Sign, Aggregate<'a>),
    Conditional(Rc<Conditional<'a>>),
}

/// What a rule concludes. A constraint concludes `#false`.
#[derive(Clone, Debug)]
pub enum Head<'a> {
    Literal(Literal<'a>),
    Disjunction(Vec<Element<'a>>),
    Choice(Aggregate<'a>),
}

/// Whatever ends with a full stop.
#[derive(Clone, Debug)]
pub enum Statement<'a> {
    Rule {
        head: Head<'a>,
        body: Vec<BodyLiteral<'a>>,
        position: Position,
    },
    Const {
        name: &'a str,
        value: Term<'a>,
        overrides: bool,
        position: Position,
    },
    /// `#show name/arity.`, or `#show.` alone.
    Show(Option<(String, usize)>),
    /// A predicate that is meant to have no rule.
    Defined(String, usize),
    /// `#program name.`
    Part {
        name: &'a str,
        is_base: bool,
        position: Position,
    },
}
