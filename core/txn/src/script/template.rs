//! Text with psql variables in it, and the table of a script's variables.

use detprov_algebra::{ErrorKind, Result};
use indexmap::IndexMap;

use super::error_at;
use super::lex::{Kind, Quoting, Token};

/// Index into [`Names`].
pub type Variable = usize;

// The variables that psql sets after each statement. They come first in every table.
pub const ERROR: Variable = 0;
pub const SQLSTATE: Variable = 1;
pub const ROW_COUNT: Variable = 2;
pub const LAST_ERROR_SQLSTATE: Variable = 3;
const STATUS: [&str; 4] = ["ERROR", "SQLSTATE", "ROW_COUNT", "LAST_ERROR_SQLSTATE"];

/// Bytes that variables may hold and be expanded to at one time. Each `\set x :x:x` doubles them.
pub const ROOM: usize = 64 << 20;

#[derive(Clone, Copy, Debug, Default)]
struct Use {
    /// The last instruction that reads it.
    last_read: Option<usize>,
    /// Whether psql or a `\set` assigns it.
    assigned: bool,
}

/// Every variable that a script mentions.
#[derive(Clone, Debug)]
pub struct Names {
    uses: IndexMap<String, Use>,
    /// Whether the script has a `\gset`, which can assign any name.
    pub has_gset: bool,
}

impl Names {
    pub fn new() -> Self {
        let mut names = Self { uses: IndexMap::new(), has_gset: false };
        for name in STATUS {
            names.assign(name);
        }
        names
    }

    /// Notes that the instruction `at` reads `name`. Instructions come in order.
    pub fn read(&mut self, name: &str, at: usize) -> Variable {
        let variable = self.intern(name);
        self.uses[variable].last_read = Some(at);
        variable
    }

    /// Notes that a `\set` or `\unset` names it.
    pub fn assign(&mut self, name: &str) -> Variable {
        let variable = self.intern(name);
        self.uses[variable].assigned = true;
        variable
    }

    pub fn find(&self, name: &str) -> Option<Variable> {
        self.uses.get_index_of(name)
    }

    pub fn name(&self, variable: Variable) -> &str {
        self.uses.get_index(variable).map_or("", |(name, _)| name)
    }

    pub fn is_assigned(&self, variable: Variable) -> bool {
        self.uses[variable].assigned
    }

    /// Whether the instruction `at`, or a later one, reads it.
    pub fn is_live(&self, variable: Variable, at: usize) -> bool {
        self.uses[variable].last_read >= Some(at)
    }

    fn intern(&mut self, name: &str) -> Variable {
        self.find(name).unwrap_or_else(|| self.uses.insert_full(name.to_owned(), Use::default()).0)
    }
}

#[derive(Clone, Debug)]
enum Piece {
    Text(String),
    Variable(Quoting, Variable),
}

/// A statement, or an argument of a meta-command.
#[derive(Clone, Debug)]
pub struct Template(Vec<Piece>);

/// A part of a template, before its variable is looked up.
#[derive(Clone, Debug)]
pub enum Part<'a> {
    Text(std::borrow::Cow<'a, str>),
    Variable(Quoting, &'a str),
}

impl<'a> From<&Token<'a>> for Part<'a> {
    fn from(token: &Token<'a>) -> Self {
        match token.kind {
            Kind::Variable(quoting, name) => Self::Variable(quoting, name),
            _ => Self::Text(token.text.into()),
        }
    }
}

impl Template {
    /// The template of the instruction `at`.
    pub fn new<'a>(parts: impl IntoIterator<Item = Part<'a>>, names: &mut Names, at: usize) -> Self {
        let mut pieces = Vec::new();
        for part in parts {
            match (part, pieces.last_mut()) {
                (Part::Text(text), Some(Piece::Text(last))) => last.push_str(&text),
                (Part::Text(text), _) => pieces.push(Piece::Text(text.into_owned())),
                (Part::Variable(quoting, name), _) => {
                    pieces.push(Piece::Variable(quoting, names.read(name, at)))
                }
            }
        }
        Self(pieces)
    }

    /// Its references to variables, in order.
    pub fn variables(&self) -> impl Iterator<Item = (Quoting, Variable)> + '_ {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Variable(quoting, variable) => Some((*quoting, *variable)),
            Piece::Text(_) => None,
        })
    }

    /// Whether it can expand to anything but its source. The slice `a[1:2]` cannot.
    pub fn can_change(&self, names: &Names) -> bool {
        self.variables().any(|(quoting, variable)| {
            let is_number = names.name(variable).starts_with(|c: char| c.is_ascii_digit());
            quoting == Quoting::Defined || names.is_assigned(variable) || (names.has_gset && !is_number)
        })
    }

    /// The text as it was written.
    pub fn source(&self, names: &Names) -> String {
        let mut text = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(piece) => text.push_str(piece),
                Piece::Variable(quoting, variable) => {
                    text.push_str(&reference(*quoting, names.name(*variable)))
                }
            }
        }
        text
    }

    /// Puts the variables in, and takes their size from `room`. One that is not set stays as written.
    pub fn expand<'v>(
        &self,
        names: &Names,
        value: impl Fn(Variable) -> Option<&'v str>,
        room: &mut usize,
        line: u32,
    ) -> Result<String> {
        let mut text = String::new();
        for piece in &self.0 {
            let (quoting, variable) = match piece {
                Piece::Text(piece) => {
                    text.push_str(piece);
                    continue;
                }
                Piece::Variable(quoting, variable) => (*quoting, *variable),
            };
            let put = match (quoting, value(variable)) {
                (Quoting::Defined, Some(_)) => "TRUE".to_owned(),
                (Quoting::Defined, None) => "FALSE".to_owned(),
                (_, None) => reference(quoting, names.name(variable)),
                (Quoting::Plain, Some(value)) => value.to_owned(),
                (Quoting::Literal, Some(value)) => literal(value),
                (Quoting::Identifier, Some(value)) => format!("\"{}\"", value.replace('"', "\"\"")),
            };
            *room = room.checked_sub(put.len()).ok_or_else(|| {
                error_at(
                    ErrorKind::Limit,
                    line,
                    format_args!("variables expand to more than {} MB", ROOM >> 20),
                )
                .hint("Keep large values in a table.")
            })?;
            text.push_str(&put);
        }
        Ok(text)
    }
}

fn reference(quoting: Quoting, name: &str) -> String {
    match quoting {
        Quoting::Plain => format!(":{name}"),
        Quoting::Literal => format!(":'{name}'"),
        Quoting::Identifier => format!(":\"{name}\""),
        Quoting::Defined => format!(":{{?{name}}}"),
    }
}

/// As libpq writes it: the same string whatever `standard_conforming_strings` is.
fn literal(value: &str) -> String {
    let escape = if value.contains('\\') { " E" } else { "" };
    format!("{escape}'{}'", value.replace('\'', "''").replace('\\', "\\\\"))
}
