//! The words and numbers of a literal, and errors that say where it went wrong.

use std::str::FromStr;

use crate::{Error, ErrorKind, Result};

/// Characters of the input that an error quotes.
const EXCERPT: usize = 40;

/// A place in the literal of one type.
#[derive(Clone, Copy)]
pub(super) struct Scanner<'a> {
    type_name: &'static str,
    whole: &'a str,
    at: usize,
}

fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

impl<'a> Scanner<'a> {
    pub fn new(type_name: &'static str, whole: &'a str) -> Self {
        Self { type_name, whole, at: 0 }
    }

    fn rest(&self) -> &'a str {
        self.whole[self.at..].trim_ascii_start()
    }

    fn advance(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest().split_at(length);
        self.at = self.whole.len() - rest.len();
        taken
    }

    /// A scanner that stands at the last `word`.
    pub fn at_last(&self, word: &str) -> Option<Self> {
        self.whole.rfind(word).map(|at| Self { at, ..*self })
    }

    pub fn is_at(&self, other: &Self) -> bool {
        self.rest().len() == other.rest().len()
    }

    pub fn is_done(&self) -> bool {
        self.rest().is_empty()
    }

    pub fn sees(&self, word: &str) -> bool {
        self.rest().starts_with(word)
    }

    pub fn eat(&mut self, word: &str) -> bool {
        self.sees(word) && !self.advance(word.len()).is_empty()
    }

    pub fn expect(&mut self, word: &str) -> Result<()> {
        if self.eat(word) { Ok(()) } else { Err(self.expected(&format!("\"{word}\""))) }
    }

    pub fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a str {
        self.advance(self.rest().bytes().take_while(wanted).count())
    }

    pub fn number<T: FromStr>(&mut self) -> Result<T> {
        let before = *self;
        match self.take_while(u8::is_ascii_digit) {
            "" => Err(before.expected("a number")),
            digits => digits.parse().map_err(|_| before.expected("a smaller number")),
        }
    }

    /// A number from 1 to `most`, less 1.
    pub fn ordinal(&mut self, most: u32) -> Result<u32> {
        let before = *self;
        let ordinal = self.number::<u32>()?.checked_sub(1).filter(|&ordinal| ordinal < most);
        ordinal.ok_or_else(|| before.expected(&format!("a number from 1 to {most}")))
    }

    pub fn expected(&self, what: &str) -> Error {
        match self.rest() {
            "" => self.invalid(&format!("Expected {what} at the end.")),
            rest => self.invalid(&format!("Expected {what} at \"{}\".", excerpt(rest))),
        }
    }

    pub fn invalid(&self, detail: &str) -> Error {
        let message =
            format!("invalid input syntax for type {}: \"{}\"", self.type_name, excerpt(self.whole));
        Error::new(ErrorKind::InvalidText, message).detail(detail)
    }
}
