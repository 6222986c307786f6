//! Kprovs against a plain polynomial for each determination.

use detprov_algebra::{Component, Form, Kprov, Monomial, Reduction, Space, Valuation};
use itertools::Itertools;
use num_bigint::BigUint;
use rand::prelude::*;
use roaring::RoaringBitmap;

use crate::model::{Poly, World, free, generators, id, plus, stored, times};

fn add(a: &Kprov, b: &Kprov) -> Kprov {
    a.add(b, &free()).unwrap()
}

fn mul(a: &Kprov, b: &Kprov) -> Kprov {
    a.mul(b, &free()).unwrap()
}

fn bytes(kprov: &Kprov) -> Vec<u8> {
    stored(|form, out, budget| kprov.encode(form, out, budget))
}

#[test]
fn arithmetic_is_pointwise() {
    for mut rng in generators(200) {
        let world = World::random(&mut rng);
        let ((a, p), (b, q)) = (world.random_kprov(&mut rng), world.random_kprov(&mut rng));
        assert_eq!(world.polys(&a), p);
        assert_eq!(world.polys(&add(&a, &b)), p.iter().zip(&q).map(|(p, q)| plus(p, q)).collect_vec());
        assert_eq!(world.polys(&mul(&a, &b)), p.iter().zip(&q).map(|(p, q)| times(p, q)).collect_vec());
        assert_eq!(world.set(&a.support(&free()).unwrap()), p.iter().map(|p| !p.is_empty()).collect_vec());
        let set = world.random_set(&mut rng);
        let kept = p.iter().zip(&set).map(|(p, &member)| if member { p.clone() } else { Poly::new() });
        assert_eq!(world.polys(&a.restrict(&world.support(&set), &free()).unwrap()), kept.collect_vec());
        assert_eq!(a == b, p == q);
    }
}

#[test]
fn the_semiring_laws_hold_as_equality_of_values() {
    for mut rng in generators(200) {
        let world = World::random(&mut rng);
        let [a, b, c] = [(); 3].map(|()| world.random_kprov(&mut rng).0);
        let (zero, one) = (Kprov::zero(&world.space), Kprov::one(world.space.everything()));
        assert_eq!(add(&a, &b), add(&b, &a));
        assert_eq!(mul(&a, &b), mul(&b, &a));
        assert_eq!(add(&add(&a, &b), &c), add(&a, &add(&b, &c)));
        assert_eq!(mul(&mul(&a, &b), &c), mul(&a, &mul(&b, &c)));
        assert_eq!(mul(&a, &add(&b, &c)), add(&mul(&a, &b), &mul(&a, &c)));
        assert_eq!((add(&a, &zero), mul(&a, &one), mul(&a, &zero)), (a.clone(), a.clone(), zero));
        let part = world.support(&world.random_set(&mut rng));
        let halves =
            [part.complement(&free()).unwrap(), part].map(|half| a.restrict(&half, &free()).unwrap());
        assert_eq!(add(&halves[0], &halves[1]), a);
    }
}

#[test]
fn arithmetic_on_stored_bytes_gives_the_same_bytes() {
    for mut rng in generators(400) {
        let world = World::random(&mut rng);
        let [a, b, c] = [(); 3].map(|()| world.random_kprov(&mut rng).0);
        let values = [&a, &b, &b, &c].map(bytes);
        let reduced = |how: Reduction| {
            stored(|_, out, budget| how.apply(values.iter().map(Vec::as_slice), out, budget))
        };
        assert_eq!(reduced(Reduction::Sum), bytes(&add(&add(&a, &b), &add(&b, &c))));
        assert_eq!(reduced(Reduction::Product), bytes(&mul(&mul(&a, &b), &mul(&b, &c))));
        let product = stored(|_, out, budget| Kprov::mul_stored(&values[0], &values[1], out, budget));
        assert_eq!(product, bytes(&mul(&a, &b)));
    }
}

#[test]
fn products_of_single_tokens_on_stored_bytes() {
    for mut rng in generators(300) {
        let space = World::random(&mut rng).space;
        let mut row = || {
            let Some(at) = (0..space.components().len()).choose(&mut rng) else { return Kprov::zero(&space) };
            let leaves = (0..space.components()[at].len()).filter(|_| rng.random_bool(0.4)).collect();
            Kprov::token(rng.random_range(1..4), space.leaves(at as u32, leaves))
        };
        let (a, b) = (row(), row());
        let product = stored(|_, out, budget| Kprov::mul_stored(&bytes(&a), &bytes(&b), out, budget));
        assert_eq!(product, bytes(&mul(&a, &b)));
    }
}

#[test]
fn products_of_small_bitmaps_on_stored_bytes() {
    let space = Space::flat(id(1), Component::MAX_LEAVES);
    for mut rng in generators(1500) {
        let near = *[0, 65_520, 0xffff_0000].choose(&mut rng).unwrap();
        let mut row = || {
            let mut leaves = RoaringBitmap::new();
            for _ in 0..rng.random_range(1..8) {
                let start: u32 = near + rng.random_range(0..40) + u32::from(rng.random_bool(0.1)) * 65_000;
                leaves.insert_range(
                    start..start.saturating_add(*[1, 1, 1, 2, 3, 9, 70_000].choose(&mut rng).unwrap()),
                );
            }
            Kprov::token(1, space.leaves(0, leaves))
        };
        let (a, b) = (row(), row());
        let product = stored(|_, out, budget| Kprov::mul_stored(&bytes(&a), &bytes(&b), out, budget));
        assert_eq!(product, bytes(&mul(&a, &b)));
    }
}

#[test]
fn a_sum_of_more_terms_than_one_sort_takes() {
    let space = Space::flat(id(1), 3);
    let mut rng = generators(1).next().unwrap();
    let rows = (0..30_000).map(|_| (rng.random_range(0..9000), rng.random_range(0..3))).collect_vec();
    let terms = rows.iter().map(|&(token, leaf)| Kprov::token(token, space.leaf(0, leaf)));
    let sum = Kprov::sum(&space, terms, &free()).unwrap();
    for leaf in 0..3 {
        let counts = rows.iter().filter(|row| row.1 == leaf).map(|row| row.0).counts().into_iter().sorted();
        let expected = counts.map(|(token, count)| (Monomial::token(token), BigUint::from(count)));
        assert_eq!(sum.at(&[leaf], &free()).unwrap().terms(), expected.collect_vec());
    }
    assert_eq!(Kprov::decode(&bytes(&sum), Form::Stored, &free()).unwrap(), sum);
}

fn evaluate(polynomial: &str, semiring: &str, weights: &str) -> Result<String, String> {
    let kprov = Kprov::parse(&format!("{polynomial} of 1 @{}", id(1)), &free()).unwrap();
    let value = Valuation::new(semiring, weights)
        .and_then(|valuation| valuation.evaluate(&kprov.at(&[], &free()).unwrap(), &free()));
    value.map_err(|error| error.message.into())
}

#[test]
fn values_in_other_semirings() {
    const P: &str = "x1 + 2*x2*x3^2";
    for (polynomial, semiring, weights, value) in [
        (P, "boolean", r#"{"x1": false}"#, "true"),
        (P, "boolean", r#"{"x1": false, "x3": false}"#, "false"),
        (P, "counting", "{}", "3"),
        (P, "counting", r#"{"x1": 5, "x3": 3.0}"#, "23"),
        ("x1^3", "counting", r#"{"x1": 10000000000}"#, "1000000000000000000000000000000"),
        (P, "tropical", r#"{"x1": 9, "x2": 1, "x3": 2.25}"#, "5.5"),
        (P, "tropical", r#"{"x2": 1}"#, "0"),
        (P, "viterbi", r#"{"x1": 0.125, "x3": 0.5}"#, "0.25"),
        (P, "why", "{}", r#"[["x1"],["x2","x3"]]"#),
        ("x2 + x10 + x10^2", "why", "{}", r#"[["x2"],["x10"]]"#),
        (P, "why", r#"{"x1": "ann", "x2": "ann", "x3": []}"#, r#"[["ann"]]"#),
        (P, "why", r#"{"x2": "bob"}"#, r#"[[],["bob"]]"#),
        (P, "lineage", r#"{"x2": "bob"}"#, r#"["bob"]"#),
        (P, "lineage", "{}", r#"["x1","x2","x3"]"#),
        (P, "security", r#"{"x1": "top secret", "x2": "secret", "x3": "public"}"#, r#""secret""#),
        (P, "Security", r#"{"x1": 3, "x2": 1, "x3": 2}"#, "2"),
        ("1", "why", "{}", "[[]]"),
        ("1", "lineage", "{}", "[]"),
    ] {
        assert_eq!(evaluate(polynomial, semiring, weights).as_deref(), Ok(value), "{semiring} {weights}");
    }
    let zeros = ["boolean", "counting", "why", "lineage", "tropical", "viterbi", "security"];
    assert_eq!(
        zeros.map(|name| evaluate("0", name, "{}").unwrap()),
        ["false", "0", "[]", "null", "null", "0", "null"]
    );
}

#[test]
fn bad_valuations_are_refused() {
    for (semiring, weights, complaint) in [
        ("fuzzy", "{}", "no semiring"),
        ("why", "[]", "JSON object"),
        ("why", r#"{"y1": "a"}"#, "not a token"),
        ("why", r#"{"x01": "a"}"#, "not a token"),
        ("boolean", r#"{"x1": 1}"#, "true or false"),
        ("counting", r#"{"x1": 1.5}"#, "whole number"),
        ("counting", r#"{"x1": 2}"#, "more digits"),
        ("viterbi", r#"{"x1": 2}"#, "from 0 to 1"),
        ("security", r#"{"x1": "secret", "x2": 1}"#, "top secret"),
    ] {
        assert!(
            evaluate("x1^4000000000", semiring, weights).unwrap_err().contains(complaint),
            "{semiring} {weights}"
        );
    }
}
