//! The stable models are exactly clingo's.

use std::io::Write;
use std::process::{Command, Stdio};

use detprov_algebra::{Budget, ErrorKind};
use detprov_datalog::Solution;
use itertools::Itertools;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::random::{self, Shape};
use crate::{Model, SUPPORTS_ONLY, model, models, seeds, solve_with, try_solve, whole_language};

/// Every model, and the optimal ones. Both are sorted.
#[derive(Debug, PartialEq)]
struct Answer {
    models: Vec<Model>,
    optimal: Vec<Model>,
}

/// No atom may hold a blank. The bound on the costs is there to have clingo print them.
fn clingo(program: &str) -> Answer {
    let mut command = Command::new("clingo");
    command
        .args(["0", "-V0", "--warn=none", "--opt-mode=enum,1000000000"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.spawn().expect("clingo is installed (Debian has it in the package gringo)");
    child.stdin.take().unwrap().write_all(program.as_bytes()).unwrap();
    let output = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    let mut lines = output.lines();
    let is_verdict = |line: &str| line.ends_with("SATISFIABLE") || line == "OPTIMUM FOUND";
    assert!(lines.next_back().is_some_and(is_verdict), "clingo refused\n{program}");
    let mut found = Vec::<(Model, Vec<i64>)>::new();
    for line in lines {
        match line.strip_prefix("Optimization:") {
            Some(costs) => found
                .last_mut()
                .unwrap()
                .1
                .extend(costs.split_whitespace().map(|cost| cost.parse::<i64>().unwrap())),
            None => found.push((line.split_whitespace().map(str::to_owned).collect(), Vec::new())),
        }
    }
    found.sort();
    let optimal =
        found.iter().min_set_by_key(|found| &found.1).into_iter().map(|found| found.0.clone()).collect();
    Answer { models: found.into_iter().map(|found| found.0).collect(), optimal }
}

fn answer(solution: &Solution) -> Answer {
    let optimal = solution.space.members(&solution.optimal).unwrap().map(|leaves| model(solution, &leaves));
    Answer { models: models(solution), optimal: optimal.sorted().collect() }
}

/// Returns how many models there are.
#[track_caller]
fn agree(program: &str) -> usize {
    let (ours, theirs) = (answer(&solve_with(program, SUPPORTS_ONLY)), clingo(program));
    let stray = ours.models.iter().zip(&theirs.models).find(|(ours, theirs)| ours != theirs);
    assert!(
        ours == theirs,
        "{program}\n{} models against clingo's {}: {stray:?}",
        ours.models.len(),
        theirs.models.len()
    );
    ours.models.len()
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
        if ours != clingo(&program).models {
            assert!(ours == clingo(&random::first_order_expanded(seed)).models, "{program}");
            println!("clingo disagrees with itself on\n{program}");
            disputed += 1;
        }
        ours.len()
    };
    assert_varied(&seeds().map(&mut check).collect_vec());
    assert!(disputed <= 1 + seeds().end / 500, "{disputed} programs are too many to blame on clingo");
}

#[test]
fn random_programs_of_the_whole_language() {
    let (mut counts, mut refused, mut disputed, mut optimized) = (Vec::new(), 0, 0, 0);
    for seed in seeds() {
        let program = whole_language::program(seed, false);
        let solution = match try_solve(&program, SUPPORTS_ONLY, &Budget::unlimited()) {
            Ok(solution) if *solution.space.size() > 2000_u32.into() => continue,
            Ok(solution) => solution,
            Err(error) => {
                let is_named = ["recursion through an aggregate", "disjunction", "no weight in a head"]
                    .iter()
                    .any(|it| error.message.contains(it));
                assert!(error.kind == ErrorKind::Unsupported && is_named, "{program}\n{error:?}");
                refused += 1;
                continue;
            }
        };
        let ours = answer(&solution);
        if ours != clingo(&program) {
            assert!(ours == clingo(&whole_language::program(seed, true)), "seed {seed}:\n{program}");
            disputed += 1;
        }
        optimized += usize::from(ours.optimal.len() < ours.models.len());
        counts.push(ours.models.len());
    }
    println!("{} compared, {refused} refused, {disputed} disputed, {optimized} optimized", counts.len());
    assert_varied(&counts);
    assert!(
        refused <= counts.len() / 5 && optimized >= counts.len() / 20,
        "{refused} refused, {optimized} optimized"
    );
    assert!(disputed <= 1 + counts.len() / 200, "{disputed} programs are too many to blame on clingo");
}

/// clingo restricts the aggregate to the `X` of the head's condition, and so disagrees with itself after a renaming.
#[test]
fn a_local_variable_means_the_same_under_any_name() {
    let program = |name| format!("a(1). b(1..3). {{ c({name}) : a({name}) }} :- #count {{ X : b(X) }} > 2.");
    assert_eq!(answer(&solve_with(&program("X"), SUPPORTS_ONLY)), clingo(&program("Y")));
}

/// Sums that the solver must propagate and learn from, and sums that only follow from independent choices.
#[test]
fn random_knapsacks() {
    for seed in seeds().step_by(20) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut item =
            |item| format!("i({item},{},{}).", rng.random_range(-9..30), rng.random_range(1..1000));
        let items = (1..=18).map(&mut item).join(" ");
        agree(&format!(
            "{items} {{ in(1..18) }}. :- not 60 #sum {{ W,I : i(I,W,_), in(I) }} 61. #show in/1.
             :- #sum {{ V,I : i(I,_,V), not in(I) }} > 3500. #maximize {{ V,I : i(I,_,V), in(I) }}."
        ));
        agree(&format!(
            "{items} {{ in(1..9) }}. w(S) :- S = #sum {{ W,I : i(I,W,_), in(I); 5,I,x : in(I), not in(I+1) }}. #show w/1.
             :~ in(I), in(I+2), i(I,W,_). [W-10@1,I] :~ not in(I), i(I,_,V), I < 10. [V,I]"
        ));
    }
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
        "d(1..3). v(N) :- N = { 1..L <= 2 : d(L) }. w(N) :- N = { L < 1..L+1 : d(L) }.",
        "p(1..2). {q(1,1;1,2;2,1)}. v(N) :- N = { not not p(_); not not p(1); not not q(X,_) : p(X) }.",
        "d(-1;2;k). #sum { X : p(X) : d(X) }. 0 #sum+ { X,f(1) : r(X) : d(X); f(1),2 : s }. #min { k : t }.",
        "{ p } a. { q } != 1. 1 != { r; s; t } != 2. 1/0 { u }.",
        "{ a:; b }. {}. 1 {} :- a. (1..2) { c; d; e }. 2 > { f; f; g : f }.",
        "b. 1 { a; b } 1. { c : a; c : b; d } = 1.",
        "{ e(1..2, 1..2) }. source(X) :- X = 1..2, not e(_, X). none :- not e(_, _).",
        "p(X, Y) :- X = 1..2, Y = 1..2, not q(X, _). q(X, Y) :- X = 1..2, Y = 1..2, not p(X, _).",
        "p(0). p(X+1) :- p(X), not stop(X). stop(5). w(X) :- p(X), p(X+1), not w(X+1).",
        "e(1,2). e(2,3). e(3,1). e(3,4). t(X,Y) :- e(X,Y). t(X,Z) :- t(X,Y), t(Y,Z). loop(X) :- t(X,X).",
        "p(600000000). p(-600000000). q(X+1) :- p(X). r(X) :- q(X), X > 0.",
        "",
        "v(a;-a;b;1;\"s\";f(1);-f(1);g(1);f(1,1);();(1,);(1,2);-(1,2);#inf;#sup;-()). r(N,X) :- v(X), N = #count { Y : v(Y), Y < X }.",
        "p(1;2). a :- p(1;3). b :- not p(1;3). e :- p(1;3) : p(1). f :- p(1..3) : p(1). g :- q(X) : p(X;X+5). h :- p(X) : X = (1;3).",
        "p(X) :- X = (1,2;3). q((;)). r(;1). s(|1;-2|). t((,)). u(f(1;2),(a;b)).",
        "a(1;2) ; b. c(1..2) | d. { e(1..2) }. f(X) : e(X). not a(1); g. X = 1; h :- X = 1..2.",
        "a(1;2). b(N) :- N = { a(1..3); not c; not c; 1 < 2; 1 < 2; #true; not not a(1); X < 5 : a(X); (1..3) < 5; a(_) }.",
        "a(1;x). b(N) :- N = #sum { X : a(X); : a(1) }. c(N) :- N = #min { X : z(X) }. d(N) :- #max { } = N. h :- #sum { 1 } < a.",
        "{ a; b }. 1 { not a; c } 1. 2 #sum { 1,a : d; 1,b : e; 2 : f } 2.",
        "p(f(1,2)). q :- not p(f(_,3)). r :- not p(f(_,2)). u(X) :- p(Y), f(X,_) = Y. v(-X) :- p(X). w(X) :- v(-X). y(X) :- p(f(X,X*X+1)).",
        "q(a). p(-X) :- q(X). r(X) :- q(-X). s(- -X) :- q(X). t(0-X) :- q(X). u(-1*X) :- q(X).",
        "a :- not not a. { p(1); -p(1) }. -b. #show -p/1. #show a/0. #show f(X) : X = 1..2, a. #show 3.",
        "p(1..2). c :- N = #count { Z : p(Z) }, 1 = #count { Z : p(Z), Z < N }. e(N) :- #count { Z : p(Z) } = N+1.",
        "q(1..2). r(1,1). r(2,2). a :- r(X,_) : q(X). b :- r(X,Y) : q(X). c :- not r(X,_) : q(X). d :- X = Y : q(X). e :- q(X) : .",
        "#external x. #external y(X) : p(X). [false] #defined z/1. { a }. b :- not x. #heuristic a. [1,true] #project a/0.",
        "a. #program step(t). b(t). #const n = 1. [default] #program base. c(n). #const n = f(2). [override]",
        "{ a; b }. #minimize { 1 : a; 1 : b; 2@2,x : not a; z : a; 1@z : b }. #maximise { }.",
        "o(a,b,60; a,c,20; b,c,40; c,d,51). c(a;b;c;d). { o(d,a,55) }.
         k(X,Y) :- c(X), c(Y), X != Y, #sum { S : o(X,Y,S); S,Z : k(X,Z), o(Z,Y,S) } > 50.",
        "n(1..3). { e(X,Y) : n(X), n(Y), X != Y }. ok(Y) :- n(Y), ok(X) : e(X,Y). :- n(X), not ok(X).",
    ] {
        agree(program);
    }
}
