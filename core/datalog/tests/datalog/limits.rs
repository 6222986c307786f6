//! Oversized programs meet a limit, and long ones need no stack.

use std::cell::Cell;

use detprov_algebra::{Budget, Error, ErrorKind, Monitor, Result};
use detprov_datalog::Options;
use itertools::Itertools;

use crate::{SUPPORTS_ONLY, atom, atoms, solve, solve_with, try_solve};

const LONG: usize = 100_000;

fn refusal(program: &str, options: Options) -> Error {
    try_solve(program, options, &Budget::unlimited()).err().expect("the program is refused")
}

#[test]
fn deep_nesting_is_refused() {
    for (open, close) in [("(", ")"), ("f(", ")"), ("-", ""), ("|", "|"), ("2**", "")] {
        let program = format!("p({}1{}).", open.repeat(LONG), close.repeat(LONG));
        assert_eq!(refusal(&program, Options::DEFAULT).kind, ErrorKind::TooDeep, "{open}");
    }
}

#[test]
fn long_terms_bodies_and_chains_are_solved() {
    let sum = solve(&format!("q(1). p(X{}) :- q(X).", "+X".repeat(LONG)));
    assert!(atom(&sum, &format!("p({})", LONG + 1)).support().is_full());

    let constants = (0..LONG).map(|i| format!("#const c{i} = c{}.", i + 1)).join("");
    assert!(atom(&solve(&format!("{constants} p(c0).")), &format!("p(c{LONG})")).support().is_full());

    let body = (0..LONG).map(|i| format!("q({i})")).join(", ");
    assert!(atom(&solve(&format!("q(0..{LONG}). p :- {body}.")), "p").support().is_full());

    let strata = solve_with(&(0..LONG).map(|i| format!("p{} :- not p{i}.", i + 1)).join(""), SUPPORTS_ONLY);
    assert_eq!((strata.seal_layers as usize, atoms(&strata).count()), (LONG, LONG / 2));
}

/// The textbook alternating fixpoint takes a round for each position of this game.
#[test]
fn a_long_cycle_of_negations_is_settled_at_once() {
    let game = format!(
        "move(X,X+1) :- X = 1..{LONG}. move({LONG},1). win(X) :- move(X,Y), not win(Y). #show win/1."
    );
    assert_eq!(
        atoms(&solve_with(&game, SUPPORTS_ONLY)).filter(|atom| atom.support().is_full()).count(),
        LONG / 2
    );
}

#[test]
fn endless_grounding_meets_its_limit() {
    for program in ["n(0). n(X+1) :- n(X).", "n(1..9000000000000000000).", "n(0). { n(X+1) } :- n(X)."] {
        let error = refusal(program, Options { max_atoms: 10_000, ..Options::DEFAULT });
        assert_eq!(error.kind, ErrorKind::Limit);
        assert_eq!(error.detail.as_deref(), Some("detprov.max_atoms is 10000, and n/1 has 10001 so far."));
    }
}

#[test]
fn exploding_polynomials_point_to_the_way_out() {
    let paths = "n(1..12). e(1..12,1..12). r(1). r(Y) :- r(X), e(X,Y).";
    let error = refusal(paths, Options { max_derivations: 500, ..Options::DEFAULT });
    assert_eq!(error.kind, ErrorKind::Limit);
    assert!(error.hint.unwrap().contains("provenance => false"));
    assert!(atom(&solve_with(paths, SUPPORTS_ONLY), "r(12)").support().is_full());
}

/// Cancels at its hundredth poll.
struct Impatient(Cell<u32>);

impl Monitor for Impatient {
    fn poll(&self, _extra: usize) -> Result<()> {
        self.0.set(self.0.get() + 1);
        if self.0.get() < 100 { Ok(()) } else { Err(Error::new(ErrorKind::Postgres(*b"57014"), "cancelled")) }
    }
}

#[test]
fn every_endless_stage_answers_a_cancel() {
    for program in [
        ":- X = 1..9000000000000000000, X < 0.",
        "{ in(P,1..14) } = 1 :- P = 1..15. :- in(P,H), in(Q,H), P < Q.",
        "{ a(1..60) } 59.",
        "{ a(1..15,1..15) }. some :- a(X,Y), a(Y,Z), a(Z,X), X < Y, Y < Z.",
        "e(1..9,1..9). t(X,Y) :- e(X,Y). t(X,Z) :- t(X,Y), e(Y,Z).",
    ] {
        let error = try_solve(program, Options::DEFAULT, &Budget::new(&Impatient(Cell::new(0)))).err();
        assert_eq!(error.expect(program).kind.sqlstate(), "57014");
    }
}
