//! A program as it is written: its syntax tree, and the errors that point into its text.

mod lexer;
mod parser;
mod terms;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;

use detprov_algebra::{Error, ErrorKind};
pub use lexer::{is_name, out_of_range};
pub use parser::{Parser, classical_negation};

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
    fn flipped(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }
}

/// An operand or an operator of a [`Term`].
#[derive(Clone, Debug)]
pub enum Node<'a> {
    Integer(i64),
    Constant(&'a str),
    String(Cow<'a, str>),
    Variable(&'a str, Position),
    Anonymous(Position),
    Unary(Unary),
    Binary(Binary),
    Interval,
}

/// A term in postfix order, so that nothing recurses on one, however long.
pub type Term<'a> = smallvec::SmallVec<[Node<'a>; 1]>;

/// A predicate with its arguments.
#[derive(Clone, Debug)]
pub struct Atom<'a> {
    pub name: &'a str,
    pub arguments: Vec<Term<'a>>,
    pub position: Position,
}

/// One part of a body or a condition.
#[derive(Clone, Debug)]
pub enum Literal<'a> {
    Positive(Atom<'a>),
    Negative(Atom<'a>),
    Compare(Term<'a>, Comparison, Term<'a>),
}

/// `atom : condition` in a choice.
#[derive(Clone, Debug)]
pub struct Element<'a> {
    pub atom: Atom<'a>,
    pub condition: Vec<Literal<'a>>,
}

/// What a rule concludes.
#[derive(Clone, Debug)]
pub enum Head<'a> {
    /// Nothing: the rule is a constraint.
    False,
    Atom(Atom<'a>),
    /// Any of the elements. Each bound has the number chosen on its left.
    Choice {
        elements: Vec<Element<'a>>,
        bounds: Vec<(Comparison, Term<'a>)>,
    },
}

/// Whatever ends with a full stop.
#[derive(Clone, Debug)]
pub enum Statement<'a> {
    Rule {
        head: Head<'a>,
        body: Vec<Literal<'a>>,
        position: Position,
    },
    Const {
        name: &'a str,
        value: Term<'a>,
        position: Position,
    },
    /// `#show name/arity.`, or `#show.` alone.
    Show(Option<(&'a str, usize)>),
}
