//! Reads terms, with clingo's precedence.

use detprov_algebra::{ErrorKind, Result};

use super::lexer::{Kind, Token, out_of_range};
use super::parser::{Parser, classical_negation, function_term, tuple};
use super::{Binary, Node, Term, Unary};

/// How deeply terms may nest. Only this module recurses, and a level takes a few hundred bytes of stack.
const MAX_DEPTH: u32 = 200;

/// Binds tighter than every infix operator: `-2 ** 2` is 4.
const PREFIX: u8 = 8;

/// The operator that the token is, with its own precedence and the least of its right operand.
pub(super) fn infix(token: &Token<'_>) -> Option<(Node<'static>, u8, u8)> {
    let (operator, precedence) = match token.text {
        ".." => return Some((Node::Interval, 1, 2)),
        "**" => return Some((Node::Binary(Binary::Power), 7, 7)),
        "^" => (Binary::Xor, 2),
        "?" => (Binary::Or, 3),
        "&" => (Binary::And, 4),
        "+" => (Binary::Add, 5),
        "-" => (Binary::Subtract, 5),
        "*" => (Binary::Multiply, 6),
        "/" => (Binary::Divide, 6),
        "\\" => (Binary::Remainder, 6),
        _ => return None,
    };
    Some((Node::Binary(operator), precedence, precedence + 1))
}

impl<'a> Parser<'a, '_> {
    /// Reads one term.
    pub(super) fn term(&mut self) -> Result<Term<'a>> {
        let mut term = Term::new();
        self.expression(&mut term, 0, 0)?;
        Ok(term)
    }

    /// Reads what follows an opening parenthesis, up to and with the closing one.
    pub(super) fn arguments(&mut self, depth: u32) -> Result<Vec<Term<'a>>> {
        let mut arguments = Vec::new();
        let mut more = !self.at(")");
        while more {
            let mut term = Term::new();
            self.expression(&mut term, 0, depth + 1)?;
            arguments.push(term);
            more = self.eat(",")?;
        }
        self.close("\",\" or \")\"")?;
        Ok(arguments)
    }

    fn close(&mut self, wanted: &str) -> Result<()> {
        if self.at(";") {
            let instead = "Write a fact or a rule for each alternative, or use an interval.";
            return Err(self.token.position.unsupported("pool", instead));
        }
        self.expect(")", wanted)
    }

    fn expression(&mut self, term: &mut Term<'a>, least: u8, depth: u32) -> Result<()> {
        if depth > MAX_DEPTH {
            let error = self.token.position.error(ErrorKind::TooDeep, "term is nested too deeply");
            return Err(error.detail(format!("Terms may nest {MAX_DEPTH} deep.")));
        }
        self.operand(term, depth + 1)?;
        while let Some((operator, precedence, right)) = infix(&self.token)
            && precedence >= least
        {
            self.advance()?;
            self.expression(term, right, depth + 1)?;
            term.push(operator);
        }
        Ok(())
    }

    fn operand(&mut self, term: &mut Term<'a>, depth: u32) -> Result<()> {
        if matches!(self.token.kind, Kind::Fixed | Kind::Directive | Kind::End)
            && !["(", "|", "-", "~"].contains(&self.token.text)
        {
            return Err(self.refusal("an atom or a term"));
        }
        let Token { kind, text, position } = self.advance()?;
        let node = match kind {
            Kind::Integer(digits) => Node::Integer(digits.try_into().map_err(|_| out_of_range(position))?),
            Kind::String(text) => Node::String(text),
            Kind::Variable => Node::Variable(text, position),
            Kind::Anonymous => Node::Anonymous(position),
            Kind::Name if self.eat("(")? && !self.arguments(depth)?.is_empty() => {
                return Err(function_term(text, position));
            }
            Kind::Name => Node::Constant(text),
            _ if text == "(" => return self.parenthesized(term, depth),
            _ if text == "|" => {
                self.expression(term, 0, depth)?;
                self.expect("|", "\"|\"")?;
                Node::Unary(Unary::Absolute)
            }
            _ if text == "-" && self.token.kind == Kind::Integer(i64::MIN.unsigned_abs()) => {
                self.advance()?;
                Node::Integer(i64::MIN)
            }
            _ if text == "-" && self.token.kind == Kind::Name => {
                term.push(Node::Constant(self.advance()?.text));
                if self.at("(") {
                    return Err(classical_negation(position));
                }
                Node::Unary(Unary::Minus)
            }
            _ => {
                self.expression(term, PREFIX, depth)?;
                Node::Unary(if text == "-" { Unary::Minus } else { Unary::Complement })
            }
        };
        term.push(node);
        Ok(())
    }

    fn parenthesized(&mut self, term: &mut Term<'a>, depth: u32) -> Result<()> {
        let position = self.token.position;
        if self.at(")") {
            return Err(tuple(position));
        }
        self.expression(term, 0, depth)?;
        if self.at(",") {
            return Err(tuple(position));
        }
        self.close("\")\"")
    }
}
