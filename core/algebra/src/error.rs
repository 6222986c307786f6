//! The one error type of every engine. The extension turns it into a PostgreSQL error at the edge.

use std::fmt;

use crate::SpaceId;

/// The result of anything that can be refused.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something was refused. Each kind has one SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// Input that is valid, but that cannot be modelled exactly.
    Unsupported,
    /// An argument whose value makes no sense.
    InvalidParameter,
    /// Values of these two spaces in one operation.
    MixedSpaces(SpaceId, SpaceId),
    /// A NULL where a value is needed.
    NullValue,
    /// A number outside its range.
    OutOfRange,
    /// A malformed literal.
    InvalidText,
    /// A malformed binary value.
    InvalidBinary,
    /// A script, spec or program that does not parse.
    Syntax,
    /// A column or argument of the wrong type.
    TypeMismatch,
    /// A name that stands for nothing.
    Undefined,
    /// A name that is taken.
    Duplicate,
    /// A missing privilege.
    Privilege,
    /// Work that would pass a limit.
    Limit,
    /// Input nested too deeply.
    TooDeep,
    /// Stored data that cannot be read.
    Corrupt,
    /// An error that PostgreSQL raised, with its SQLSTATE.
    Postgres([u8; 5]),
}

impl ErrorKind {
    /// The five-character SQLSTATE.
    pub fn sqlstate(&self) -> &str {
        match self {
            Self::Unsupported => "0A000",
            Self::InvalidParameter | Self::MixedSpaces(..) => "22023",
            Self::NullValue => "22004",
            Self::OutOfRange => "22003",
            Self::InvalidText => "22P02",
            Self::InvalidBinary => "22P03",
            Self::Syntax => "42601",
            Self::TypeMismatch => "42804",
            Self::Undefined => "42704",
            Self::Duplicate => "42710",
            Self::Privilege => "42501",
            Self::Limit => "54000",
            Self::TooDeep => "54001",
            Self::Corrupt => "XX001",
            Self::Postgres(code) => std::str::from_utf8(code).unwrap_or("XX000"),
        }
    }
}

/// What was wrong, where, and what to do next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// Decides the SQLSTATE.
    pub kind: ErrorKind,
    /// Short, lower-case and specific.
    pub message: Box<str>,
    /// Whole sentences of fact.
    pub detail: Option<Box<str>>,
    /// Whole sentences of advice.
    pub hint: Option<Box<str>>,
}

impl Error {
    /// An error with a message alone.
    pub fn new(kind: ErrorKind, message: impl Into<Box<str>>) -> Self {
        Self { kind, message: message.into(), detail: None, hint: None }
    }

    /// Sets the DETAIL line.
    #[must_use]
    pub fn detail(self, detail: impl Into<Box<str>>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// Sets the HINT line.
    #[must_use]
    pub fn hint(self, hint: impl Into<Box<str>>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
