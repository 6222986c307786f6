//! Just enough of SQL's lexical rules to tell code from strings, names and comments.

use detprov_algebra::Result;

use super::syntax;

/// PostgreSQL cuts names to this many bytes.
const NAME_BYTES: usize = 63;

/// Drops a byte-order mark, and makes every line end in LF.
pub fn clean(text: &str) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n")
}

/// How a psql variable is put in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoting {
    /// `:x`
    Plain,
    /// `:'x'`
    Literal,
    /// `:"x"`
    Identifier,
    /// `:{?x}`
    Defined,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// White space or a comment.
    Blank,
    /// A keyword, or a name without quotes.
    Word,
    /// A name in double quotes.
    Name,
    /// A string of any form.
    String,
    Variable(Quoting, &'a str),
    /// Any other character, or `::`.
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind<'a>,
    pub text: &'a str,
    pub line: u32,
}

impl Token<'_> {
    /// Whether it is this keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text.eq_ignore_ascii_case(text)
    }

    /// The name that it stands for, if it is one.
    pub fn name(&self) -> Option<String> {
        let mut name = match self.kind {
            Kind::Word => self.text.to_ascii_lowercase(),
            Kind::Name => self.text[1..self.text.len() - 1].replace("\"\"", "\""),
            _ => return None,
        };
        name.truncate(name.floor_char_boundary(NAME_BYTES));
        Some(name).filter(|name| !name.is_empty())
    }
}

/// The text that is left, and the line on which it starts.
pub struct Lexer<'a> {
    pub rest: &'a str,
    pub line: u32,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, line: u32) -> Self {
        Self { rest: text, line }
    }

    /// Passes the next `bytes` bytes, and returns them.
    pub fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        self.line = taken.matches('\n').fold(self.line, |line, _| line.saturating_add(1));
        taken
    }

    /// Passes the characters that satisfy `wanted`, and returns them.
    pub fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.take(span(self.rest, wanted))
    }

    /// Passes `prefix`, if it is next.
    pub fn eat(&mut self, prefix: &str) -> bool {
        let found = self.rest.starts_with(prefix);
        if found {
            self.take(prefix.len());
        }
        found
    }

    /// The next token, or `None` at the end.
    pub fn token(&mut self) -> Result<Option<Token<'a>>> {
        let (rest, line) = (self.rest, self.line);
        let Some(first) = rest.chars().next() else { return Ok(None) };
        let closed = |length: Option<usize>, what: &str| {
            length.ok_or_else(|| syntax(line, format_args!("unterminated {what}")))
        };
        let (kind, length) = match first {
            _ if is_blank(first) => (Kind::Blank, span(rest, is_blank)),
            '-' if rest.starts_with("--") => (Kind::Blank, span(rest, |c| !is_newline(c))),
            '/' if rest.starts_with("/*") => (Kind::Blank, closed(comment(rest), "/* comment")?),
            '\'' => (Kind::String, closed(quoted(rest, false), "quoted string")?),
            'e' | 'E' if rest[1..].starts_with('\'') => {
                (Kind::String, 1 + closed(quoted(&rest[1..], true), "quoted string")?)
            }
            '"' => (Kind::Name, closed(quoted(rest, false), "quoted identifier")?),
            '$' => match dollar_tag(rest) {
                Some(tag) => {
                    let body = closed(rest[tag.len()..].find(tag), "dollar-quoted string")?;
                    (Kind::String, body + 2 * tag.len())
                }
                None => (Kind::Symbol, 1),
            },
            ':' if rest.starts_with("::") => (Kind::Symbol, 2),
            ':' => variable(rest).unwrap_or((Kind::Symbol, 1)),
            _ if is_letter(first) => (Kind::Word, span(rest, |c| is_name_char(c) || c == '$')),
            _ => (Kind::Symbol, 1),
        };
        Ok(Some(Token { kind, text: self.take(length), line }))
    }
}

/// All the tokens of `text`, which starts on `line`.
pub fn tokens(text: &str, line: u32) -> Result<Vec<Token<'_>>> {
    let mut lexer = Lexer::new(text, line);
    std::iter::from_fn(|| lexer.token().transpose()).collect()
}

/// The reference to a variable that `text` starts with, and its length.
pub fn variable(text: &str) -> Option<(Kind<'_>, usize)> {
    const FORMS: [(Quoting, &str, &str); 4] = [
        (Quoting::Literal, ":'", "'"),
        (Quoting::Identifier, ":\"", "\""),
        (Quoting::Defined, ":{?", "}"),
        (Quoting::Plain, ":", ""),
    ];
    FORMS.into_iter().find_map(|(quoting, open, close)| {
        let inside = text.strip_prefix(open)?;
        let (name, after) = inside.split_at(span(inside, is_name_char));
        (!name.is_empty() && after.starts_with(close))
            .then_some((Kind::Variable(quoting, name), open.len() + name.len() + close.len()))
    })
}

pub fn is_blank(c: char) -> bool {
    c.is_ascii_whitespace() || c == '\x0b'
}

pub fn is_newline(c: char) -> bool {
    c == '\n' || c == '\r'
}

pub fn is_letter(c: char) -> bool {
    c.is_ascii_alphabetic() || c == '_' || !c.is_ascii()
}

pub fn is_name_char(c: char) -> bool {
    is_letter(c) || c.is_ascii_digit()
}

fn span(text: &str, wanted: impl Fn(char) -> bool) -> usize {
    text.find(|c| !wanted(c)).unwrap_or(text.len())
}

/// The length of the quoted text that `text` starts with. A doubled quote stands for one.
fn quoted(text: &str, backslashes: bool) -> Option<usize> {
    let bytes = text.as_bytes();
    let mut at = 1;
    loop {
        match *bytes.get(at)? {
            b'\\' if backslashes => at += 2,
            byte if byte != bytes[0] => at += 1,
            _ if bytes.get(at + 1) == Some(&bytes[0]) => at += 2,
            _ => return Some(at + 1),
        }
    }
}

/// The length of the comment that `text` starts with. Comments nest.
fn comment(text: &str) -> Option<usize> {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 {
        match text.as_bytes().get(at..at + 2)? {
            b"/*" => (at, depth) = (at + 2, depth + 1),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

fn dollar_tag(text: &str) -> Option<&str> {
    let name = if text[1..].starts_with(is_letter) { span(&text[1..], is_name_char) } else { 0 };
    text[1 + name..].starts_with('$').then(|| &text[..name + 2])
}
