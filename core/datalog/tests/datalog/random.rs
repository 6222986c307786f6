//! Seeded random programs.

use std::fmt;

use itertools::Itertools;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A rule over the atoms `p0`, `p1`, …, each of which is a predicate of its own.
#[derive(Clone, Debug)]
pub struct Rule {
    /// A constraint has none.
    pub head: Option<usize>,
    pub choice: bool,
    pub positive: Vec<usize>,
    pub negative: Vec<usize>,
}

impl Rule {
    pub fn is_fact(&self) -> bool {
        self.head.is_some() && !self.choice && self.positive.is_empty() && self.negative.is_empty()
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head =
            self.head.map(|head| if self.choice { format!("{{ p{head} }}") } else { format!("p{head}") });
        let positive = self.positive.iter().map(|atom| format!("p{atom}"));
        let body = positive.chain(self.negative.iter().map(|atom| format!("not p{atom}"))).join(", ");
        write!(f, "{}{}{body}.", head.unwrap_or_default(), if body.is_empty() { "" } else { " :- " })
    }
}

/// Which dependencies a propositional program may have.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Any,
    Stratified,
    NotRecursive,
}

/// The number of atoms, and rules over them.
pub fn propositional(seed: u64, shape: Shape) -> (usize, Vec<Rule>) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let atoms = rng.random_range(3..=10);
    let mut rules = Vec::new();
    for _ in 0..rng.random_range(atoms..=2 * atoms) {
        let head = rng.random_range(0..atoms);
        // Three atoms make a stratum.
        let (positive_below, negative_below) = match shape {
            Shape::Any => (atoms, atoms),
            Shape::Stratified => (atoms.min(head / 3 * 3 + 3), head / 3 * 3),
            Shape::NotRecursive => (head, head),
        };
        let mut some = |below: usize, counts: &[usize]| {
            let count = if below == 0 { 0 } else { *counts.choose(&mut rng).unwrap() };
            (0..count).map(|_| rng.random_range(0..below)).collect_vec()
        };
        let (positive, negative) =
            (some(positive_below, &[0, 1, 1, 1, 2]), some(negative_below, &[0, 0, 0, 0, 1, 2]));
        let mut rule = Rule { head: Some(head), choice: false, positive, negative };
        match rng.random_range(0..20) {
            _ if shape != Shape::Any => {}
            0 if !rule.is_fact() => rule.head = None,
            1..=4 => rule.choice = true,
            5..=8 => {
                let other = rng.random_range(0..atoms);
                rules.push(Rule { head: Some(other), choice: false, positive: vec![], negative: vec![head] });
                rule.negative.push(other);
            }
            _ => {}
        }
        rules.push(rule);
    }
    (atoms, rules)
}

/// A program with variables, arithmetic, intervals, `_`, strings, conditions and bounds.
pub fn first_order(seed: u64) -> String {
    write(seed, false)
}

/// The same program with the bounds of its choices as constraints, which is how ASP-Core-2 defines them.
pub fn first_order_expanded(seed: u64) -> String {
    write(seed, true)
}

fn write(seed: u64, expand: bool) -> String {
    let mut writer = Writer { rng: ChaCha8Rng::seed_from_u64(seed), bound: Vec::new(), expand };
    let domain = writer.pick(&["d(1..n).", "d(0..n).", "d(1). d(k). d(\"s\").", "d(-1). d(1..n)."]);
    let statements = (0..writer.rng.random_range(3..=8)).map(|_| writer.statement()).join("\n");
    format!("{domain} e(1,2). e(2,1). e(1,1).\n{statements}\n#const n = 2.")
}

struct Writer {
    rng: ChaCha8Rng,
    bound: Vec<&'static str>,
    expand: bool,
}

impl Writer {
    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options.choose(&mut self.rng).unwrap()
    }

    fn operand(&mut self) -> &'static str {
        let variable = self.bound.choose(&mut self.rng).copied().filter(|_| self.rng.random_bool(0.8));
        variable.unwrap_or_else(|| self.pick(&["1", "2", "n"]))
    }

    fn term(&mut self) -> String {
        match self.rng.random_range(0..14) {
            0 => format!("{}{}{}", self.operand(), self.pick(&["+", "-", "*", "/", "\\"]), self.operand()),
            1 => format!("|{}-2|", self.operand()),
            2 => format!("1..{}", self.operand()),
            _ => self.operand().to_owned(),
        }
    }

    fn atom(&mut self, mut argument: impl FnMut(&mut Self) -> String) -> String {
        let (name, arity) =
            *[("a", 0), ("b", 0), ("p", 1), ("q", 1), ("r", 1), ("s", 2)].choose(&mut self.rng).unwrap();
        if arity == 0 {
            name.to_owned()
        } else {
            format!("{name}({})", (0..arity).map(|_| argument(self)).join(","))
        }
    }

    /// It takes no arithmetic, so grounding ends.
    fn head(&mut self) -> String {
        self.atom(|writer| if writer.rng.random_bool(0.1) { "1..2" } else { writer.operand() }.to_owned())
    }

    fn binder(&mut self, variable: &'static str) -> String {
        let binder = match self.rng.random_range(0..10) {
            0 => format!("{variable} = 1..n"),
            1 => format!("e({},{variable})", self.operand()),
            2 => format!("e({variable}+1,_)"),
            3 | 4 => format!("{}({variable})", self.pick(&["p", "q", "r"])),
            5 => format!("s({variable},{})", self.pick(&["_", "1", variable])),
            _ => format!("d({variable})"),
        };
        self.bound.push(variable);
        binder
    }

    fn conjunction(&mut self, variables: &[&'static str], most: usize) -> String {
        let mut literals = variables.iter().map(|variable| self.binder(variable)).collect_vec();
        for _ in 0..self.rng.random_range(0..=most) {
            let argument =
                |writer: &mut Self| if writer.rng.random_bool(0.1) { "_".to_owned() } else { writer.term() };
            let literal = match self.rng.random_range(0..6) {
                0 => format!("{} {} {}", self.term(), self.comparison(), self.term()),
                1 | 2 => self.atom(argument),
                _ => format!("not {}", self.atom(argument)),
            };
            literals.insert(self.rng.random_range(0..=literals.len()), literal);
        }
        literals.join(", ")
    }

    fn comparison(&mut self) -> &'static str {
        self.pick(&["=", "!=", "<", "<=", ">", ">="])
    }

    fn element(&mut self) -> String {
        let (outer, locals) = (self.bound.len(), self.rng.random_range(0..=1));
        let condition = self.conjunction(&["L"][..locals], 1);
        let element = format!("{} : {condition}", self.head());
        self.bound.truncate(outer);
        element
    }

    fn choice(&mut self, body: &str) -> String {
        let elements = (0..self.rng.random_range(1..=3)).map(|_| self.element()).join("; ");
        let (mut left, mut right, mut bound) = (String::new(), ">=", "0".to_owned());
        if self.rng.random_bool(0.2) {
            left = format!("{} {}", self.pick(&["0", "1"]), self.pick(&["", "", "<", "!=", ">="]));
        }
        if self.rng.random_bool(0.3) {
            (right, bound) = (self.pick(&["", "", "", "=", "!=", "<", ">="]), self.term());
        } else if left.is_empty() {
            return format!("{{ {elements} }} :- {body}.");
        }
        if !self.expand {
            return format!("{left} {{ {elements} }} {right} {bound} :- {body}.");
        }
        let body = format!("B = {bound}{}{body}", if body.is_empty() { "" } else { ", " });
        format!("{{ {elements} }} :- {body}. :- {body}, not {left} {{ {elements} }} {right} B.")
    }

    fn statement(&mut self) -> String {
        self.bound.clear();
        let variables = self.rng.random_range(0..=2);
        let body = self.conjunction(&["X", "Y"][..variables], 2);
        match self.rng.random_range(0..12) {
            0 => format!(":- {body}{}{}.", if body.is_empty() { "" } else { ", " }, self.head()),
            1..=4 => self.choice(&body),
            _ => format!("{} :- {body}.", self.head()),
        }
    }
}
