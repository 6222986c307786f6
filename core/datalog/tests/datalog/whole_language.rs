//! Seeded random programs that draw on every construct.

use itertools::Itertools;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Lower ones first. A rule mostly reads those below its head, so that most aggregates are not recursive.
const PREDICATES: [(&str, usize); 8] =
    [("p", 1), ("a", 0), ("q", 1), ("-q", 1), ("b", 0), ("s", 2), ("r", 1), ("c", 0)];

/// A program. `expand` spells it in a way that means the same, and keeps clear of clingo's faults: the bounds of a
/// choice are a constraint, as ASP-Core-2 defines them, and its local variable has a name that the body does not use.
pub fn program(seed: u64, expand: bool) -> String {
    let mut writer = Writer { rng: ChaCha8Rng::seed_from_u64(seed), bound: Vec::new(), level: 0, expand };
    let domain =
        writer.pick(&["d(1..2).", "d(1;2;3).", "d(-1;2;k).", "d(1;f(1);(1,2)).", "d(2;-k;\"s\";#sup)."]);
    let start = writer.pick(&[
        "{ p(X) : d(X) }.",
        "{ p(1;2); a }.",
        "p(1). { a; q(1..2) }.",
        "p(1) ; p(2) ; a.",
        "p(1..2).",
    ]);
    let statements = (0..writer.rng.random_range(2..=6)).map(|_| writer.statement()).join("\n");
    format!("{domain} e(1,2; 2,1; 1,1). g(f(1,k); f(2,(1,2)); -f(1,1)). {start}\n{statements}\n#const n = 2.")
}

struct Writer {
    rng: ChaCha8Rng,
    bound: Vec<&'static str>,
    /// The place in [`PREDICATES`] of the current rule's head.
    level: usize,
    expand: bool,
}

impl Writer {
    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options.choose(&mut self.rng).unwrap()
    }

    fn several(&mut self, most: usize, separator: &str, mut one: impl FnMut(&mut Self) -> String) -> String {
        (0..self.rng.random_range(1..=most)).map(|_| one(self)).join(separator)
    }

    fn operand(&mut self) -> String {
        let variable = self.bound.choose(&mut self.rng).copied().filter(|_| self.rng.random_bool(0.75));
        variable.unwrap_or_else(|| self.pick(&["1", "1", "2", "n"])).to_owned()
    }

    fn term(&mut self) -> String {
        match self.rng.random_range(0..24) {
            0 => format!("{}{}1", self.operand(), self.pick(&["+", "-"])),
            1 => format!("1..{}", self.operand()),
            2 => format!("({};{})", self.operand(), self.operand()),
            3 => format!("f({})", self.operand()),
            4 => format!("({},{})", self.operand(), self.operand()),
            5 => format!("-{}", self.operand()),
            _ => self.operand(),
        }
    }

    fn atom(&mut self, level: usize, mut argument: impl FnMut(&mut Self) -> String) -> String {
        match PREDICATES[level] {
            (name, 0) => name.to_owned(),
            (name, arity) => format!("{name}({})", (0..arity).map(|_| argument(self)).join(",")),
        }
    }

    /// It makes no new term of a variable, so grounding ends.
    fn head(&mut self, may_vary: bool) -> String {
        let level = (self.level + self.rng.random_range(0..=1)).min(PREDICATES.len() - 1);
        self.atom(level, |writer| match may_vary && writer.rng.random_bool(0.15) {
            true => writer.pick(&["1..2", "(1;3)", "f(1)", "(1,2)"]).to_owned(),
            false => writer.operand(),
        })
    }

    fn comparison(&mut self) -> &'static str {
        self.pick(&["=", "!=", "<", "<=", ">", ">="])
    }

    fn literal(&mut self) -> String {
        let sign = self.pick(&["", "", "", "", "not ", "not ", "not ", "not not "]);
        match self.rng.random_range(0..20) {
            0 => format!("{sign}{}", self.pick(&["#true", "#false"])),
            1..=3 => format!("{sign}{} {} {}", self.term(), self.comparison(), self.term()),
            _ => {
                let below = if self.rng.random_bool(0.25) { PREDICATES.len() } else { self.level.max(1) };
                let level = self.rng.random_range(0..below);
                let argument = |writer: &mut Self| match writer.rng.random_bool(0.1) {
                    true => writer.pick(&["_", "_", "f(_)"]).to_owned(),
                    false => writer.term(),
                };
                // clingo projects no atom that has a minus sign.
                let atom = if PREDICATES[level].0 == "-q" {
                    self.atom(level, Self::term)
                } else {
                    self.atom(level, argument)
                };
                format!("{sign}{atom}")
            }
        }
    }

    fn binder(&mut self, variable: &'static str) -> String {
        let binder = match self.rng.random_range(0..12) {
            0 => format!("{variable} = (1;n)"),
            1 => format!("e({},{variable})", self.operand()),
            2 => format!("g({}f({variable},{}))", self.pick(&["", "", "-"]), self.pick(&["_", "k", "(_,2)"])),
            3..=5 => format!("p({variable})"),
            6 | 7 => format!("{}({variable})", self.pick(&["q", "q", "-q", "r"])),
            _ => format!("d({variable})"),
        };
        self.bound.push(variable);
        binder
    }

    /// `start : condition`, where both may have a variable of their own.
    fn element(&mut self, start: impl FnOnce(&mut Self) -> String) -> String {
        let outer = self.bound.len();
        let mut condition = Vec::new();
        if self.rng.random_bool(0.6) {
            condition.push(self.binder("L"));
        }
        if condition.is_empty() || self.rng.random_bool(0.4) {
            condition.push(self.literal());
        }
        let element = format!("{} : {}", start(self), condition.join(", "));
        self.bound.truncate(outer);
        element
    }

    fn tuple(&mut self) -> String {
        let weight = if self.rng.random_bool(0.3) {
            self.pick(&["-1", "3", "-2", "0"]).to_owned()
        } else {
            self.term()
        };
        if self.rng.random() { format!("{weight},{}", self.operand()) } else { weight }
    }

    fn function(&mut self) -> &'static str {
        self.pick(&["#count", "#sum", "#sum", "#sum+", "#min", "#max"])
    }

    fn aggregate(&mut self) -> String {
        if self.rng.random_bool(0.25) {
            return format!("{{ {} }}", self.several(3, "; ", |writer| writer.element(Self::literal)));
        }
        format!("{} {{ {} }}", self.function(), self.several(3, "; ", |writer| writer.element(Self::tuple)))
    }

    fn bounds(&mut self) -> (String, String) {
        let mut sides = [0, 1].map(|_| {
            let bound =
                if self.rng.random() { self.pick(&["0", "1", "2", "3"]).to_owned() } else { self.operand() };
            (bound, if self.rng.random_bool(0.3) { "" } else { self.comparison() })
        });
        if let Some(side) = sides.get_mut(self.rng.random_range(0..3)) {
            *side = (String::new(), "");
        }
        let [left, right] = sides;
        (format!("{} {}", left.0, left.1), format!("{} {}", right.1, right.0))
    }

    fn body(&mut self) -> String {
        let variables = *[0, 0, 1, 1, 2].choose(&mut self.rng).unwrap();
        let mut literals = ["X", "Y"][..variables].iter().map(|variable| self.binder(variable)).collect_vec();
        for _ in 0..self.rng.random_range(0..=2) {
            literals.push(match self.rng.random_range(0..10) {
                0..=3 => {
                    let (sign, (left, right)) =
                        (self.pick(&["", "", "", "not", "not", "not not"]), self.bounds());
                    format!("{sign} {left} {} {right}", self.aggregate())
                }
                4 | 5 => self.element(Self::literal),
                _ => self.literal(),
            });
        }
        if literals.is_empty() { "#true".to_owned() } else { literals.join("; ") }
    }

    fn choice(&mut self, body: &str) -> String {
        let function = if self.rng.random_bool(0.3) { self.function() } else { "" };
        let elements = self.several(3, "; ", |writer| {
            writer.element(|writer| {
                let tuple = if function.is_empty() { String::new() } else { writer.tuple() + " : " };
                format!("{tuple}{}{}", writer.pick(&["", "", "", "", "", "not "]), writer.head(true))
            })
        });
        let (left, right) = if self.rng.random() { self.bounds() } else { Default::default() };
        let elements = if self.expand { elements.replace('L', "M") } else { elements };
        if !self.expand || (left.is_empty() && right.is_empty()) {
            return format!("{left} {function} {{ {elements} }} {right} :- {body}.");
        }
        let in_body = |element: &str| match element.rsplit_once(" : ") {
            Some((start, condition)) if !function.is_empty() => format!("{start}, {condition}"),
            _ => element.to_owned(),
        };
        let counted = elements.split("; ").map(in_body).join("; ");
        format!(
            "{function} {{ {elements} }} :- {body}. :- {body}; not {left} {function} {{ {counted} }} {right}."
        )
    }

    fn disjunct(&mut self) -> String {
        match self.rng.random_range(0..10) {
            0 => format!("not {}", self.head(true)),
            1 => format!("{} {} {}", self.operand(), self.comparison(), self.term()),
            2 | 3 => self.element(|writer| writer.head(false)),
            _ => self.head(true),
        }
    }

    fn statement(&mut self) -> String {
        self.bound.clear();
        self.level = self.rng.random_range(1..PREDICATES.len());
        let body = self.body();
        match self.rng.random_range(0..24) {
            0 | 1 => format!(":- {}; {body}.", self.head(true)),
            2..=5 => self.choice(&body),
            6..=8 => format!("{} :- {body}.", self.several(3, "; ", Self::disjunct)),
            9..=11 => format!("v({},N) :- N = {}; {body}.", self.operand(), self.aggregate()),
            12 => format!("#show t({}) : {body}.", self.term()),
            13 | 14 => format!(":~ {body}. [{}@{},{}]", self.term(), self.operand(), self.operand()),
            15 | 16 => {
                self.bound.clear();
                let goal = self.pick(&["#minimize", "#maximize"]);
                format!("{goal} {{ {} }}.", self.several(3, "; ", |writer| writer.element(Self::tuple)))
            }
            _ => format!("{} :- {body}.", self.head(true)),
        }
    }
}
