//! The stable models are exactly clingo's.

use std::io::Write;
use std::process::{Command, Stdio};

use itertools::Itertools;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::random::{self, Shape};
use crate::{Model, SUPPORTS_ONLY, models, seeds, solve_with};

/// Every model by clingo, sorted. No atom may hold a blank.
fn clingo(program: &str) -> Vec<Model> {
    let mut command = Command::new("clingo");
    command.args(["0", "-V0", "--warn=none"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().expect("clingo is installed (Debian has it in the package gringo)");
    child.stdin.take().unwrap().write_all(program.as_bytes()).unwrap();
    let output = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    let mut lines = output.lines();
    assert!(
        lines.next_back().is_some_and(|verdict| verdict.ends_with("SATISFIABLE")),
        "clingo refused\n{program}"
    );
    lines.map(|line| line.split_whitespace().map(str::to_owned).collect()).sorted().collect()
}

/// Returns how many models there are.
#[track_caller]
fn agree(program: &str) -> usize {
    let (ours, theirs) = (models(&solve_with(program, SUPPORTS_ONLY)), clingo(program));
    let stray = ours.iter().zip(&theirs).find(|(ours, theirs)| ours != theirs);
    assert!(ours == theirs, "{program}\n{} models against clingo's {}: {stray:?}", ours.len(), theirs.len());
    ours.len()
}

/// Guards against a generator whose programs are all alike.
#[track_caller]
fn assert_varied(counts: &[usize]) {
    for (kind, range) in [("no", 0..=0), ("one", 1..=1), ("many", 3..=usize::MAX)] {
        let share = counts.iter().filter(|count| range.contains(count)).count() * 100 / counts.len();
        assert!(share >= 5, "only {share}% of the programs have {kind} model");
    }
}

#[test]
fn random_propositional_programs() {
    assert_varied(
        &seeds()
            .map(|seed| agree(&random::propositional(seed, Shape::Any).1.iter().join("\n")))
            .collect_vec(),
    );
}

#[test]
fn random_programs_with_variables() {
    let mut disputed = 0;
    let mut check = |seed| {
        let program = random::first_order(seed);
        let ours = models(&solve_with(&program, SUPPORTS_ONLY));
        // clingo 5.4 can lose an element whose condition depends on its own choice, if that has bounds.
        if ours != clingo(&program) {
            assert!(ours == clingo(&random::first_order_expanded(seed)), "{program}");
            println!("clingo disagrees with itself on\n{program}");
            disputed += 1;
        }
        ours.len()
    };
    assert_varied(&seeds().map(&mut check).collect_vec());
    assert!(disputed <= 1 + seeds().end / 500, "{disputed} programs are too many to blame on clingo");
}

/// These are large enough for the solver to learn, restart and meet unfounded sets between models.
#[test]
fn random_search_problems() {
    for seed in 0..seeds().end / 50 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let edges = (0..52)
            .map(|_| format!("e({},{}).", rng.random_range(1..=12), rng.random_range(1..=12)))
            .join(" ");
        agree(&format!(
            "{edges} n(1..12). {{ in(X,Y) : e(X,Y) }} = 1 :- n(X). :- in(X,Z), in(Y,Z), X < Y.
             r(Y) :- in(1,Y). r(Y) :- r(X), in(X,Y). :- n(X), not r(X). #show in/2."
        ));
        let mut literal =
            || format!("{}x({})", if rng.random() { "not " } else { "" }, rng.random_range(1..=60));
        let clauses = (0..255).map(|_| format!(":- {}, {}, {}.", literal(), literal(), literal())).join("\n");
        agree(&format!(
            "{clauses} x(I) :- I = 1..60, not y(I). y(I) :- I = 1..60, not x(I). 27 {{ x(1..60) }} 32 :- x(1), x(2), z. {{ z }}. #show x/1. #show z/0."
        ));
    }
}

#[test]
fn ten_queens_have_724_models() {
    let queens =
        "{ q(R,1..10) } = 1 :- R = 1..10. :- q(R,C), q(S,C), R < S. :- q(R,C), q(S,D), R < S, S-R = |C-D|.";
    assert_eq!(agree(queens), 724);
}

#[test]
fn nine_pigeons_do_not_fit_eight_holes() {
    assert_eq!(agree("{ in(P,1..8) } = 1 :- P = 1..9. :- in(P,H), in(Q,H), P < Q."), 0);
}

#[test]
fn corners_of_the_language() {
    for program in [
        "p(1**-1, 2**-1, -2**2, 2**3**2, -7/2, -7\\2, 7\\-2, 0**0, ~5, 6&3, 6?3, 6^3, 1+2*3, 1?2^3&4+5, 0x1f, 0o17, 0b11).",
        "p(0**-1). p(1/0). p(1\\0). p(a+1). p(|a|). p(a..2). p(3..1). q(1..2..3). q(1..2, 3..4). r(2*(1..2)).",
        "q(a). q(4). p(X+0) :- q(X). r(X) :- q(2*(X+1)). s(X) :- q(Y), Y = 1-X. t(X) :- q(3*X). u(X) :- q(Y), not X != Y.",
        r#"v(1). v(-1). v(a). v(b). v("a"). v("B"). v("\\\"\n"). less(X,Y) :- v(X), v(Y), X < Y."#,
        "#const m = n+1. p(m, n, k). n. #const n = 2. #const k = \"x\". q :- n = 2.",
        "p(1). p(1,2). p. q() :- p(); p(1). 'a. _b'(c()). c :- . #show p/1. #show q/0. #show 'a/0. #show _b'/1.",
        "a. #show.",
        "%* a. %* nested *% b. % *% hidden\n c. *% d. % e.\n f.",
        "a { p }.",
        "{ p } a. { q } != 1. 1 != { r; s; t } != 2. 1/0 { u }.",
        "{ a:; b }. {}. 1 {} :- a. (1..2) { c; d; e }. 2 > { f; f; g : f }.",
        "b. 1 { a; b } 1. { c : a; c : b; d } = 1.",
        "{ e(1..2, 1..2) }. source(X) :- X = 1..2, not e(_, X). none :- not e(_, _).",
        "p(X, Y) :- X = 1..2, Y = 1..2, not q(X, _). q(X, Y) :- X = 1..2, Y = 1..2, not p(X, _).",
        "p(0). p(X+1) :- p(X), not stop(X). stop(5). w(X) :- p(X), p(X+1), not w(X+1).",
        "e(1,2). e(2,3). e(3,1). e(3,4). t(X,Y) :- e(X,Y). t(X,Z) :- t(X,Y), t(Y,Z). loop(X) :- t(X,X).",
        "p(600000000). p(-600000000). q(X+1) :- p(X). r(X) :- q(X), X > 0.",
        "",
    ] {
        agree(program);
    }
}
