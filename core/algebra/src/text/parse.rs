//! Reads the text forms. The grammar does not nest, so nothing here recurses.

use num_bigint::BigUint;
use num_traits::One;
use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use super::scanner::Scanner;
use crate::count::Count;
use crate::kprov::MAX_COEFFICIENT_WORDS;
use crate::support::{Frame, Nodes, Variable};
use crate::{
    Budget, Edge, Error, ErrorKind, Kprov, KprovSum, Leaves, Monomial, Result, SpaceId, Support, Target, Term,
};

impl Support {
    /// Reads the text form.
    pub fn parse(text: &str, budget: &Budget) -> Result<Self> {
        Parser::run(Scanner::new("support", text), budget, |parser| {
            let constant =
                [("all", true), ("none", false)].into_iter().find(|(word, _)| parser.scanner.eat(word));
            match constant {
                Some((_, full)) => Ok(Self::constant(parser.frame.clone(), full)),
                None if parser.scanner.sees("{") => parser.ids(),
                None => parser.diagram(),
            }
        })
    }
}

impl Kprov {
    /// Reads the text form.
    pub fn parse(text: &str, budget: &Budget) -> Result<Self> {
        Parser::run(Scanner::new("kprov", text), budget, |parser| {
            let mut terms = vec![parser.term()?];
            while parser.scanner.eat("+") {
                terms.push(parser.term()?);
            }
            KprovSum::checked(parser.frame.clone(), terms, budget)
        })
    }
}

/// One edge of a node, and the chain of one-edge nodes that it leads through.
struct Alternative {
    steps: Vec<(Variable, Leaves)>,
    /// The name of the node that the chain ends in.
    then: Option<usize>,
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    frame: Frame,
    variables: FxHashMap<u32, Variable>,
    budget: &'a Budget<'a>,
}

impl<'a> Parser<'a> {
    /// Reads the end of the text, which describes the space, and then lets `body` read the start.
    fn run<T>(
        start: Scanner<'a>,
        budget: &'a Budget,
        body: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let tail = start.at_last("of").ok_or_else(|| {
            start
                .invalid("A value ends with its space, as \"of <determinations> @<identity>\".")
                .hint("Make a support with detprov.support_of(), detprov.everything() or detprov.chosen().")
        })?;
        let mut parser = Self::of_space(tail, budget)?;
        parser.scanner = start;
        let value = body(&mut parser).map_err(|error: Error| match error.kind {
            ErrorKind::InvalidParameter => {
                start.invalid(&format!("The diagram is wrong: {}.", error.message))
            }
            _ => error,
        })?;
        if parser.scanner.is_at(&tail) { Ok(value) } else { Err(parser.scanner.expected("\"of\"")) }
    }

    fn of_space(mut scanner: Scanner<'a>, budget: &'a Budget) -> Result<Self> {
        scanner.expect("of")?;
        let size = count(&mut scanner, budget)?;
        let mut variables = FxHashMap::default();
        if scanner.eat("[") {
            loop {
                let variable = variable(&mut scanner, budget)?;
                if variables.insert(variable.component, variable).is_some() {
                    return Err(scanner.invalid("A component is described twice."));
                }
                if !scanner.eat(",") {
                    break scanner.expect("]")?;
                }
            }
        }
        scanner.expect("@")?;
        let before = scanner;
        let id = SpaceId::parse(scanner.take_while(u8::is_ascii_hexdigit)).filter(|_| scanner.is_done());
        let frame = Frame { id: id.ok_or_else(|| before.expected("32 hexadecimal digits"))?, size };
        if !variables.values().all(|variable| variable.fits(&frame)) {
            return Err(scanner.invalid("A component does not fit the space."));
        }
        Ok(Self { scanner, frame, variables, budget })
    }

    fn term(&mut self) -> Result<Term> {
        let (mut coefficient, mut monomial) = (BigUint::one(), Monomial::one());
        let mut has_tokens = self.scanner.sees("x");
        if !has_tokens {
            coefficient = self.coefficient()?;
            has_tokens = self.scanner.eat("*");
        }
        while has_tokens {
            self.budget.tick()?;
            let before = self.scanner;
            self.scanner.expect("x")?;
            let token = self.scanner.number()?;
            let exponent = if self.scanner.eat("^") { self.scanner.ordinal(u32::MAX)? + 1 } else { 1 };
            if monomial.0.last().is_some_and(|&(last, _)| last >= token) {
                return Err(before.expected("a token higher than the one before it"));
            }
            monomial.0.push((token, exponent));
            has_tokens = self.scanner.eat("*");
        }
        let support = if self.scanner.sees("{") {
            self.ids()?
        } else if self.scanner.eat("(") {
            let support = self.diagram()?;
            self.scanner.expect(")").map(|()| support)?
        } else {
            Support::constant(self.frame.clone(), true)
        };
        Ok(Term { monomial, coefficient, support })
    }

    fn coefficient(&mut self) -> Result<BigUint> {
        // Parsing is quadratic in the digits, of which a word holds fewer than 20.
        let digits = { self.scanner }.take_while(u8::is_ascii_digit).len();
        self.budget.spend(1 + digits)?;
        let short =
            (digits <= 20 * MAX_COEFFICIENT_WORDS).then(|| self.scanner.number::<BigUint>()).transpose()?;
        let fits = short.filter(|number| number.bits() <= 64 * (MAX_COEFFICIENT_WORDS as u64 + 1));
        fits.ok_or_else(|| self.scanner.invalid("A coefficient is too large."))
    }

    fn ids(&mut self) -> Result<Support> {
        let Some(variable) = self.frame.sole_variable() else {
            return Err(self.scanner.invalid("A list of ids needs a space of one component."));
        };
        let leaves = self.leaves(variable.size)?;
        Ok(Support::single(self.frame.clone(), variable, leaves))
    }

    fn leaves(&mut self, size: u32) -> Result<Leaves> {
        self.scanner.expect("{")?;
        let mut bitmap = RoaringBitmap::new();
        let mut more = !self.scanner.sees("}");
        while more {
            let first = self.scanner.ordinal(size)?;
            let last = if self.scanner.eat("-") { self.scanner.ordinal(size)? } else { first };
            let length =
                last.checked_sub(first).ok_or_else(|| self.scanner.invalid("A range runs backwards."))?;
            self.budget.spend(1 + (length >> 12) as usize)?;
            if length > 0 {
                bitmap.insert_range(first..=last);
            } else if bitmap.try_push(first).is_err() {
                bitmap.insert(first);
            }
            more = self.scanner.eat(",");
        }
        self.scanner.expect("}").map(|()| Leaves::from_bitmap(bitmap, size))
    }

    fn diagram(&mut self) -> Result<Support> {
        let mut listed = vec![self.node()?];
        while self.scanner.eat(";") {
            self.scanner.expect(&format!("n{}", listed.len()))?;
            self.scanner.expect("=")?;
            listed.push(self.node()?);
        }
        let mut nodes = Nodes::default();
        let mut made = vec![None; listed.len()];
        for (name, alternatives) in listed.into_iter().enumerate().rev() {
            made[name] = Some(self.make(alternatives, &made, &mut nodes)?);
        }
        nodes.extract(self.frame.clone(), made[0].expect("the root was made"), self.budget)
    }

    fn node(&mut self) -> Result<Vec<Alternative>> {
        let mut alternatives = vec![self.alternative()?];
        while self.scanner.eat("|") {
            alternatives.push(self.alternative()?);
        }
        Ok(alternatives)
    }

    fn alternative(&mut self) -> Result<Alternative> {
        let mut steps = Vec::new();
        loop {
            self.budget.tick()?;
            let before = self.scanner;
            self.scanner.expect("c")?;
            let variable = self.variables.get(&self.scanner.ordinal(u32::MAX)?).cloned();
            let variable =
                variable.ok_or_else(|| before.expected("a component that the brackets describe"))?;
            let leaves = self.leaves(variable.size)?;
            steps.push((variable, leaves));
            if !self.scanner.eat("&") {
                return Ok(Alternative { steps, then: None });
            }
            if self.scanner.eat("n") {
                return Ok(Alternative { steps, then: Some(self.scanner.number()?) });
            }
        }
    }

    fn make(
        &self,
        alternatives: Vec<Alternative>,
        made: &[Option<Target>],
        nodes: &mut Nodes,
    ) -> Result<Target> {
        let variable = alternatives[0].steps[0].0.clone();
        let mut edges = Vec::new();
        for Alternative { steps, then } in alternatives {
            let to = then.map_or(Some(Target::Full), |name| made.get(name).copied().flatten());
            let mut to =
                to.ok_or_else(|| self.scanner.invalid("A node names one that does not follow it."))?;
            let mut steps = steps.into_iter();
            let (first, leaves) = steps.next().expect("an alternative has a step");
            if first != variable {
                return Err(self
                    .scanner
                    .invalid("The alternatives of a node start with different components."));
            }
            for (variable, leaves) in steps.rev() {
                to = nodes.make_checked(&variable, &mut vec![Edge { leaves, to }], self.budget)?;
            }
            edges.push(Edge { leaves, to });
        }
        nodes.make_checked(&variable, &mut edges, self.budget)
    }
}

fn variable(scanner: &mut Scanner, budget: &Budget) -> Result<Variable> {
    scanner.expect("c")?;
    let component = scanner.ordinal(u32::MAX)?;
    scanner.expect(":")?;
    let size = scanner.number()?;
    scanner.expect("every")?;
    Ok(Variable { component, size, stride: count(scanner, budget)? })
}

fn count(scanner: &mut Scanner, budget: &Budget) -> Result<Count> {
    budget.tick()?;
    let mut ahead = *scanner;
    let small = ahead.number()?;
    if !ahead.sees("^") {
        *scanner = ahead;
        return Ok(Count::Small(small));
    }
    let mut factors = Vec::new();
    while factors.is_empty() || scanner.eat("*") {
        budget.tick()?;
        let base = scanner.number()?;
        scanner.expect("^")?;
        factors.push((base, scanner.number()?));
    }
    Count::checked(&factors).ok_or_else(|| scanner.invalid("The factors of a count are not in order."))
}
