//! Reads statements and literals, and names each construct of clingo's that it will not read.

use detprov_algebra::{Budget, Error, ErrorKind, Result};

use super::lexer::{Kind, Lexer, Token, unexpected};
use super::{Atom, Comparison, Element, Head, Literal, Node, Position, Statement, Term};

const USE_BOUNDS: &str = "Put bounds on a choice rule, or count the supports in SQL.";
const RANK_IN_SQL: &str = "Solve for every model, and rank them in SQL.";
const ONE_ARGUMENT_EACH: &str = "Make each part an argument of its own.";

/// Reads a program one statement at a time.
pub struct Parser<'a, 'b> {
    lexer: Lexer<'a>,
    pub(super) token: Token<'a>,
    pub(super) budget: &'b Budget<'b>,
}

impl<'a, 'b> Parser<'a, 'b> {
    /// Starts at the beginning of `text`.
    pub fn new(text: &'a str, budget: &'b Budget<'b>) -> Result<Self> {
        let mut lexer = Lexer::new(text);
        Ok(Self { token: lexer.next(budget)?, lexer, budget })
    }

    /// The next statement, if there is one.
    pub fn statement(&mut self) -> Result<Option<Statement<'a>>> {
        // Those who live in psql end things with a semicolon.
        while self.eat(";")? {}
        let position = self.token.position;
        match self.token.text {
            "" => Ok(None),
            "#const" => self.constant(position).map(Some),
            "#show" => self.show(position).map(Some),
            ":~" => Err(position.unsupported("weak constraint", RANK_IN_SQL)),
            _ => self.rule(position).map(Some),
        }
    }

    fn rule(&mut self, position: Position) -> Result<Statement<'a>> {
        let head = if self.at(":-") { Head::False } else { self.head()? };
        let mut body = Vec::new();
        if !self.eat(":-")? {
            self.expect(".", "\".\" or \":-\"")?;
            return Ok(Statement::Rule { head, body, position });
        }
        if !self.at(".") {
            body.push(self.literal()?);
            while self.eat(",")? || self.eat(";")? {
                body.push(self.literal()?);
            }
        }
        if self.at(":") {
            let instead = "Derive an atom for a counterexample, and negate it.";
            return Err(self.token.position.unsupported("conditional literal in a body", instead));
        }
        self.expect(".", "\",\" or \".\"")?;
        Ok(Statement::Rule { head, body, position })
    }

    fn constant(&mut self, position: Position) -> Result<Statement<'a>> {
        self.advance()?;
        if self.token.kind != Kind::Name {
            return Err(self.expected("a name that starts in lower case"));
        }
        let name = self.advance()?.text;
        self.expect("=", "\"=\"")?;
        let value = self.term()?;
        if value.iter().any(|node| matches!(node, Node::Variable(..) | Node::Anonymous(_) | Node::Interval)) {
            return Err(
                position.error(ErrorKind::Syntax, format_args!("#const {name} is not a single value"))
            );
        }
        self.expect(".", "\".\"")?;
        Ok(Statement::Const { name, value, position })
    }

    fn show(&mut self, position: Position) -> Result<Statement<'a>> {
        self.advance()?;
        if self.eat(".")? {
            return Ok(Statement::Show(None));
        }
        let name = self.advance()?;
        if name.kind == Kind::Name
            && self.eat("/")?
            && let Kind::Integer(arity) = self.advance()?.kind
        {
            self.expect(".", "\".\"")?;
            return Ok(Statement::Show(Some((name.text, usize::try_from(arity).unwrap_or(usize::MAX)))));
        }
        Err(position.unsupported("#show of a term", "Derive a predicate, and write #show name/arity."))
    }

    fn head(&mut self) -> Result<Head<'a>> {
        let position = self.token.position;
        if self.at("{") {
            return self.choice(Vec::new());
        }
        if self.at("not") {
            return Err(position.unsupported("negation in a head", "Write a constraint."));
        }
        if let Some(atom) = self.atom_unless_term()? {
            if [";", "|", ",", ":"].iter().any(|mark| self.at(mark)) && self.peek()?.kind != Kind::End {
                let instead = "Use a choice rule, as in 1 { a; b } 1. A statement ends with a full stop.";
                return Err(self.token.position.unsupported("disjunction", instead));
            }
            return Ok(Head::Atom(atom));
        }
        let bound = self.term()?;
        let comparison = self.comparison()?;
        if self.at("{") {
            return self.choice(vec![(comparison.unwrap_or(Comparison::LessOrEqual).flipped(), bound)]);
        }
        if comparison.is_none() {
            return Err(self.not_an_atom(&bound, position));
        }
        self.term()?;
        Err(position.unsupported("comparison in a head", "Write a constraint."))
    }

    fn choice(&mut self, mut bounds: Vec<(Comparison, Term<'a>)>) -> Result<Head<'a>> {
        self.advance()?;
        let mut elements = Vec::new();
        if !self.at("}") {
            elements.push(self.element()?);
            while self.eat(";")? {
                elements.push(self.element()?);
            }
        }
        self.expect("}", "\";\" or \"}\"")?;
        if !self.at(".") && !self.at(":-") {
            bounds.push((self.comparison()?.unwrap_or(Comparison::LessOrEqual), self.term()?));
        }
        Ok(Head::Choice { elements, bounds })
    }

    fn element(&mut self) -> Result<Element<'a>> {
        let position = self.token.position;
        let Literal::Positive(atom) = self.literal()? else {
            return Err(position.unsupported("negation or comparison in a head", "Move it to the condition."));
        };
        let mut condition = Vec::new();
        if self.eat(":")? && !self.at(";") && !self.at("}") {
            condition.push(self.literal()?);
            while self.eat(",")? {
                condition.push(self.literal()?);
            }
        }
        Ok(Element { atom, condition })
    }

    fn literal(&mut self) -> Result<Literal<'a>> {
        let position = self.token.position;
        let negated = self.eat("not")?;
        if self.at("not") {
            return Err(
                position.unsupported("double negation", "Derive an atom from one not, and negate that.")
            );
        }
        if let Some(atom) = self.atom_unless_term()? {
            return Ok(if negated { Literal::Negative(atom) } else { Literal::Positive(atom) });
        }
        let left = self.term()?;
        let Some(comparison) = self.comparison()? else { return Err(self.not_an_atom(&left, position)) };
        let right = self.term()?;
        if self.comparison()?.is_some() {
            return Err(position.unsupported("chain of comparisons", "Write each comparison by itself."));
        }
        Ok(Literal::Compare(left, if negated { comparison.negated() } else { comparison }, right))
    }

    /// Reads an atom, unless a term starts here. Only what follows a name tells the two apart.
    fn atom_unless_term(&mut self) -> Result<Option<Atom<'a>>> {
        if self.token.kind != Kind::Name || continues_term(&self.peek()?) {
            return Ok(None);
        }
        let Token { text: name, position, .. } = self.advance()?;
        let arguments = if self.eat("(")? { self.arguments(0)? } else { Vec::new() };
        if continues_term(&self.token) {
            return Err(function_term(name, position));
        }
        Ok(Some(Atom { name, arguments, position }))
    }

    /// Explains why a term that started at `position` is followed by nothing that can follow one.
    fn not_an_atom(&self, term: &Term<'a>, position: Position) -> Error {
        match &term[..] {
            _ if self.at("{") || self.token.kind == Kind::Directive => self.refusal("a comparison"),
            [Node::Variable(name, _)] => unexpected(name, position).hint(
                "Predicates and \"not\" start in lower case. A name that starts in upper case is a variable.",
            ),
            [Node::Constant(_), Node::Unary(super::Unary::Minus)] => classical_negation(position),
            _ => self.expected("a comparison"),
        }
    }

    fn comparison(&mut self) -> Result<Option<Comparison>> {
        let found = comparison(&self.token);
        if found.is_some() {
            self.advance()?;
        }
        Ok(found)
    }

    /// The error for the current token: a construct by name if it starts one, or else a syntax error.
    pub(super) fn refusal(&self, wanted: &str) -> Error {
        let Token { text, position, .. } = self.token;
        match text {
            "{" => position.unsupported("aggregate in a body", USE_BOUNDS),
            "#count" | "#sum" | "#min" | "#max" => {
                position.unsupported(format_args!("aggregate {text}"), USE_BOUNDS)
            }
            "#minimize" | "#maximize" | "#minimise" | "#maximise" => {
                position.unsupported(format_args!("optimization statement {text}"), RANK_IN_SQL)
            }
            "&" => position.unsupported("theory atom", "Use comparisons and integer arithmetic."),
            "@" => position.unsupported("external function", "Compute it in SQL, and pass a view in edb."),
            _ if self.token.kind == Kind::Directive && !matches!(text, "#" | "#const" | "#show") => {
                position.unsupported(text, "The directives are #const and #show.")
            }
            _ => self.expected(wanted),
        }
    }

    fn expected(&self, wanted: &str) -> Error {
        let error = match self.token.kind {
            Kind::End => {
                self.token.position.error(ErrorKind::Syntax, "syntax error: the program ends too soon")
            }
            _ => unexpected(self.token.text, self.token.position),
        };
        error.detail(format!("Expected {wanted}."))
    }

    pub(super) fn at(&self, text: &str) -> bool {
        self.token.text == text
    }

    fn peek(&self) -> Result<Token<'a>> {
        self.lexer.clone().next(self.budget)
    }

    pub(super) fn advance(&mut self) -> Result<Token<'a>> {
        Ok(std::mem::replace(&mut self.token, self.lexer.next(self.budget)?))
    }

    pub(super) fn eat(&mut self, text: &str) -> Result<bool> {
        let found = self.at(text);
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    pub(super) fn expect(&mut self, text: &str, wanted: &str) -> Result<()> {
        if self.eat(text)? { Ok(()) } else { Err(self.expected(wanted)) }
    }
}

fn comparison(token: &Token<'_>) -> Option<Comparison> {
    match token.text {
        "=" | "==" => Some(Comparison::Equal),
        "!=" | "<>" => Some(Comparison::NotEqual),
        "<" => Some(Comparison::Less),
        "<=" => Some(Comparison::LessOrEqual),
        ">" => Some(Comparison::Greater),
        ">=" => Some(Comparison::GreaterOrEqual),
        _ => None,
    }
}

/// Whether the token can follow a term but not an atom.
fn continues_term(token: &Token<'_>) -> bool {
    comparison(token).is_some() || super::terms::infix(token).is_some() || token.text == "{"
}

/// The refusal of `name(...)` as a term.
pub(super) fn function_term(name: &str, position: Position) -> Error {
    position.unsupported(format_args!("function term {name}(...)"), ONE_ARGUMENT_EACH)
}

/// The refusal of `(a, b)` as a term.
pub(super) fn tuple(position: Position) -> Error {
    position.unsupported("tuple", ONE_ARGUMENT_EACH)
}

/// The refusal of a minus sign before an atom or a constant.
pub fn classical_negation(position: Position) -> Error {
    position.unsupported("classical negation", "Use a name of its own, as in no_p.")
}
