//! Reads a spec by isolationtester's grammar.

use detprov_algebra::{Error, ErrorKind, Result};
use indexmap::IndexMap;
use rustc_hash::FxHashSet;

use crate::script::lex::{self, Lexer};
use crate::script::{error_at, syntax};

pub(super) const KEYWORDS: [&str; 6] = ["notices", "permutation", "session", "setup", "step", "teardown"];

/// A parsed spec. Its main teardown is dropped: an enumeration leaves nothing to tear down.
#[derive(Clone, Debug, Default)]
pub struct Spec {
    /// What runs before each permutation.
    pub setup: Vec<Block>,
    /// One for each connection.
    pub sessions: Vec<Session>,
    /// The orders to run. With none, isolationtester runs them all.
    pub permutations: Vec<Permutation>,
}

/// SQL in braces.
#[derive(Clone, Debug, Default)]
pub struct Block {
    /// What is between the braces.
    pub sql: String,
    /// The line of the opening one.
    pub line: u32,
}

/// One connection.
#[derive(Clone, Debug)]
pub struct Session {
    /// Its name.
    pub name: String,
    /// What it runs before any session's steps.
    pub setup: Block,
    /// Its steps, by name.
    pub steps: IndexMap<String, Block>,
    /// What it runs after every session's steps.
    pub teardown: Block,
}

/// An order of steps.
#[derive(Clone, Debug)]
pub struct Permutation {
    /// Their names. The markers in parentheses only steady isolationtester's output, and are dropped.
    pub steps: Vec<String>,
    /// Where it starts.
    pub line: u32,
}

impl Spec {
    /// Parses a spec. An error's message starts with its line.
    pub fn parse(text: &str) -> Result<Self> {
        let text = lex::clean(text);
        let mut parser = Parser { lexer: Lexer::new(&text, 1) };
        let (mut spec, mut sessions, mut steps) =
            (Self::default(), FxHashSet::default(), FxHashSet::default());
        while parser.keyword("setup") {
            spec.setup.push(parser.block()?);
        }
        parser.optional_block("teardown")?;
        while parser.keyword("session") {
            let name = parser.new_name("session", &mut sessions)?;
            let (setup, mut own) = (parser.optional_block("setup")?, IndexMap::new());
            while parser.keyword("step") {
                own.insert(parser.new_name("step", &mut steps)?, parser.block()?);
            }
            if own.is_empty() {
                return Err(parser.expected("step"));
            }
            spec.sessions.push(Session {
                name,
                setup,
                steps: own,
                teardown: parser.optional_block("teardown")?,
            });
        }
        if spec.sessions.is_empty() {
            return Err(parser.expected("session"));
        }
        while parser.keyword("permutation") {
            spec.permutations.push(parser.permutation(&steps)?);
        }
        if !parser.rest().is_empty() {
            return Err(parser.expected(if spec.permutations.is_empty() {
                "a step, session or permutation"
            } else {
                "permutation"
            }));
        }
        Ok(spec)
    }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
}

impl<'a> Parser<'a> {
    /// The text from the next token on.
    fn rest(&mut self) -> &'a str {
        loop {
            self.lexer.take_while(lex::is_blank);
            if !self.lexer.eat("#") {
                return self.lexer.rest;
            }
            self.lexer.take_while(|c| !lex::is_newline(c));
        }
    }

    fn next_word(&mut self) -> &'a str {
        self.rest().split(|c| !lex::is_name_char(c) && c != '$').next().unwrap_or_default()
    }

    fn symbol(&mut self, symbol: &str) -> bool {
        self.rest();
        self.lexer.eat(symbol)
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.next_word().eq_ignore_ascii_case(keyword);
        self.lexer.take(if found { keyword.len() } else { 0 });
        found
    }

    fn expected(&mut self, what: &str) -> Error {
        let found = match (self.next_word(), self.rest().chars().next()) {
            (_, None) => "the end of the spec".to_owned(),
            ("", Some(symbol)) => format!("\"{symbol}\""),
            (word, _) => format!("\"{word}\""),
        };
        syntax(self.lexer.line, format_args!("expected {what}, but found {found}"))
    }

    fn block(&mut self) -> Result<Block> {
        if !self.symbol("{") {
            return Err(self.expected("SQL in braces"));
        }
        let (line, sql) = (self.lexer.line, self.lexer.take_while(|c| c != '}'));
        if !self.lexer.eat("}") {
            return Err(syntax(line, "unterminated SQL block"));
        }
        if let Err(error) = lex::tokens(sql, line) {
            return Err(error.hint("A block ends at its first }, even inside a string."));
        }
        while self.symbol(";") {}
        Ok(Block { sql: sql.to_owned(), line })
    }

    fn optional_block(&mut self, keyword: &str) -> Result<Block> {
        if self.keyword(keyword) { self.block() } else { Ok(Block::default()) }
    }

    /// Names are not folded. `known` ones may be keywords in another case, as in isolationtester.
    fn name(&mut self, known: impl Fn(&str) -> bool) -> Result<Option<String>> {
        if self.rest().starts_with('"') {
            let Some(token) = self.lexer.token()?.filter(|token| token.text.len() > 2) else {
                return Err(syntax(self.lexer.line, "empty name"));
            };
            return Ok(Some(token.text[1..token.text.len() - 1].replace("\"\"", "\"")));
        }
        let word = self.next_word();
        let is_keyword =
            KEYWORDS.contains(&word) || (KEYWORDS.contains(&&*word.to_ascii_lowercase()) && !known(word));
        Ok((word.starts_with(lex::is_letter) && !is_keyword).then(|| self.lexer.take(word.len()).to_owned()))
    }

    fn new_name(&mut self, what: &str, taken: &mut FxHashSet<String>) -> Result<String> {
        let name = self.name(|_| true)?.ok_or_else(|| self.expected(&format!("the name of a {what}")))?;
        if !taken.insert(name.clone()) {
            return Err(error_at(
                ErrorKind::Duplicate,
                self.lexer.line,
                format_args!("duplicate {what} \"{name}\""),
            ));
        }
        Ok(name)
    }

    fn step(&mut self, steps: &FxHashSet<String>) -> Result<Option<String>> {
        match self.name(|word| steps.contains(word))? {
            Some(name) if !steps.contains(&name) => Err(error_at(
                ErrorKind::Undefined,
                self.lexer.line,
                format_args!("step \"{name}\" does not exist"),
            )),
            name => Ok(name),
        }
    }

    fn permutation(&mut self, known: &FxHashSet<String>) -> Result<Permutation> {
        let mut permutation = Permutation { steps: Vec::new(), line: self.lexer.line };
        while let Some(step) = self.step(known)? {
            permutation.steps.push(step);
            if self.symbol("(") {
                self.markers(known)?;
            }
        }
        while self.symbol(";") {}
        if permutation.steps.is_empty() { Err(self.expected("the name of a step")) } else { Ok(permutation) }
    }

    fn markers(&mut self, known: &FxHashSet<String>) -> Result<()> {
        loop {
            if !self.symbol("*") {
                self.step(known)?.ok_or_else(|| self.expected("* or the name of a step"))?;
            }
            if self.keyword("notices") {
                self.rest();
                if self.lexer.take_while(|c| c.is_ascii_digit()).is_empty() {
                    return Err(self.expected("a number"));
                }
            }
            if !self.symbol(",") {
                return if self.symbol(")") { Ok(()) } else { Err(self.expected("\")\"")) };
            }
        }
    }
}
