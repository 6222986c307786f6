//! Supports against plain sets.

use detprov_algebra::{Component, DiagramBuilder, ErrorKind, Reduction, Space, Support, Target};
use itertools::Itertools;
use num_bigint::BigUint;
use rand::prelude::*;
use roaring::RoaringBitmap;

use crate::model::{Set, World, coins, free, generators, id, stored};

fn pointwise(left: &Set, right: &Set, rule: fn(bool, bool) -> bool) -> Set {
    left.iter().zip(right).map(|(&a, &b)| rule(a, b)).collect()
}

/// Each result must be the very value that its set gives, which is what canonical means.
fn check_operations(world: &World, s: &Set, t: &Set) {
    let (a, b, budget) = (world.support(s), world.support(t), &free());
    assert_eq!(world.set(&a), *s);
    assert_eq!(a.union(&b, budget).unwrap(), world.support(&pointwise(s, t, |a, b| a || b)));
    assert_eq!(a.intersection(&b, budget).unwrap(), world.support(&pointwise(s, t, |a, b| a && b)));
    assert_eq!(a.difference(&b, budget).unwrap(), world.support(&pointwise(s, t, |a, b| a && !b)));
    assert_eq!(a.complement(budget).unwrap(), world.support(&pointwise(s, t, |a, _| !a)));
    assert_eq!(a.is_subset(&b, budget).unwrap(), !pointwise(s, t, |a, b| a && !b).contains(&true));
    assert_eq!(a.intersects(&b, budget).unwrap(), pointwise(s, t, |a, b| a && b).contains(&true));
    assert_eq!((a == b, a.cmp(&b).is_eq()), (s == t, s == t));
    assert_eq!(a.fingerprint(0, budget) == b.fingerprint(0, budget), s == t);
}

#[test]
fn every_pair_of_sets_of_a_small_product() {
    let space = Space::new(id(1), vec![Component::flat(2), Component::flat(3)]);
    let world =
        World { space, paths: Vec::new(), all: [0..2, 0..3].into_iter().multi_cartesian_product().collect() };
    let sets = (0..64).map(|bits| (0..6).map(|at| bits >> at & 1 == 1).collect::<Set>()).collect_vec();
    sets.iter().cartesian_product(&sets).for_each(|(s, t)| check_operations(&world, s, t));
}

#[test]
fn operations_match_plain_sets() {
    for mut rng in generators(300) {
        let world = World::random(&mut rng);
        check_operations(&world, &world.random_set(&mut rng), &world.random_set(&mut rng));
    }
}

fn reduced(reduction: Reduction, supports: &[Support]) -> Support {
    let values = supports.iter().map(|support| stored(|f, o, b| support.encode(f, o, b))).collect_vec();
    let result = stored(|_, out, budget| reduction.apply(values.iter().map(Vec::as_slice), out, budget));
    Support::decode(&result, detprov_algebra::Form::Stored, &free()).unwrap()
}

#[test]
fn unions_and_intersections_of_many() {
    for mut rng in generators(200) {
        let world = World::random(&mut rng);
        let sets = (0..rng.random_range(1..7)).map(|_| world.random_set(&mut rng)).collect_vec();
        let supports = sets.iter().map(|set| world.support(set)).collect_vec();
        let expected =
            |rule| world.support(&sets.iter().cloned().reduce(|s, t| pointwise(&s, &t, rule)).unwrap());
        let (any, all) = (expected(|a, b| a || b), expected(|a, b| a && b));
        assert_eq!(world.space.union_all(supports.clone(), &free()).unwrap(), any);
        assert_eq!(world.space.intersect_all(supports.clone(), &free()).unwrap(), all);
        assert_eq!(reduced(Reduction::Union, &supports), any);
        assert_eq!(reduced(Reduction::Intersection, &supports), all);
    }
}

#[test]
fn the_union_in_place_matches_roarings_on_every_kind_of_container() {
    for mut rng in generators(30) {
        let size = rng.random_range(100..400_000);
        let space = Space::flat(id(1), size);
        let mut bitmap = || {
            let count = *[3, 500, 4096, 30_000].choose(&mut rng).unwrap();
            let mut bitmap: RoaringBitmap = (0..count).map(|_| rng.random_range(0..size)).sorted().collect();
            for _ in 0..rng.random_range(0..4) {
                let start = rng.random_range(0..size);
                bitmap.insert_range(start..size.min(start + *[2, 9, 70_000].choose(&mut rng).unwrap()));
            }
            bitmap
        };
        let bitmaps = [bitmap(), bitmap(), bitmap()];
        let expected = space.leaves(0, &bitmaps[0] | &bitmaps[1] | &bitmaps[2]);
        assert_eq!(reduced(Reduction::Union, &bitmaps.map(|bitmap| space.leaves(0, bitmap))), expected);
    }
}

#[test]
fn a_union_at_the_border_between_an_array_and_a_bit_set() {
    let space = Space::flat(id(1), Component::MAX_LEAVES);
    for (start, count) in [0, 0xffff_0000].into_iter().cartesian_product(4095..=4097) {
        let every =
            |from: u32, step| space.leaves(0, (from..count).step_by(step).map(|at| start + 3 * at).collect());
        assert_eq!(reduced(Reduction::Union, &[every(0, 2), every(1, 2)]), every(0, 1));
    }
}

#[test]
fn large_sets_of_runs_and_scattered_leaves_match_plain_sets() {
    const SIZE: u32 = 140_000;
    let space = Space::flat(id(1), SIZE);
    for mut rng in generators(6) {
        let mut random = || {
            let (mut set, density) = (Set::new(), *[0.0, 0.001, 0.0625, 0.5].choose(&mut rng).unwrap());
            while set.len() < SIZE as usize {
                let length = rng.random_range(1..40_000);
                match rng.random_range(0..3) {
                    0 => set.extend((0..length).map(|_| rng.random_bool(density))),
                    kind => set.extend(vec![kind == 1; length]),
                }
            }
            set.truncate(SIZE as usize);
            set
        };
        // Storing picks each container's kind.
        let support = |set: &Set| {
            let leaves = set.iter().positions(|&member| member).map(|leaf| leaf as u32);
            reduced(
                Reduction::Intersection,
                &[space.leaves(0, RoaringBitmap::from_sorted_iter(leaves).unwrap())],
            )
        };
        let (s, t) = (random(), random());
        let (a, b) = (support(&s), support(&t));
        for (result, expected) in [
            (a.union(&b, &free()), pointwise(&s, &t, |a, b| a || b)),
            (a.intersection(&b, &free()), pointwise(&s, &t, |a, b| a && b)),
            (a.difference(&b, &free()), pointwise(&s, &t, |a, b| a && !b)),
            (a.complement(&free()), pointwise(&s, &t, |a, _| !a)),
        ] {
            let (result, expected) = (result.unwrap(), support(&expected));
            assert!(
                result == expected && reduced(Reduction::Union, std::slice::from_ref(&result)) == expected
            );
            assert_eq!(
                result.is_subset(&a, &free()).unwrap(),
                result.difference(&a, &free()).unwrap().is_empty()
            );
            assert_eq!(
                result.intersects(&b, &free()).unwrap(),
                !result.intersection(&b, &free()).unwrap().is_empty()
            );
            assert!(Support::parse(&result.to_text(&free()).unwrap(), &free()).unwrap() == expected);
        }
    }
}

/// The paper's definition: the least k at which the set is a union of classes of agreement.
fn qdepth(world: &World, set: &Set) -> u32 {
    let settled = |layers: &usize| {
        let class =
            |determination| (0..world.paths.len()).map(move |at| world.prefix(determination, at, *layers));
        let classes = world.all.iter().map(|determination| class(determination).collect_vec());
        classes.zip(set).into_group_map().values().all(|members| members.iter().all_equal())
    };
    (0..).find(settled).unwrap() as u32
}

#[test]
fn qdepth_is_as_defined_and_no_operation_raises_it() {
    for mut rng in generators(300) {
        let world = World::random(&mut rng);
        let (s, t) = (world.random_set(&mut rng), world.random_set(&mut rng));
        let (a, b) = (world.support(&s), world.support(&t));
        let depth = |support: &Support| world.space.qdepth(support, &free()).unwrap();
        assert_eq!((depth(&a), depth(&b)), (qdepth(&world, &s), qdepth(&world, &t)));
        assert!(depth(&a.union(&b, &free()).unwrap()) <= depth(&a).max(depth(&b)));
        assert!(depth(&a.intersection(&b, &free()).unwrap()) <= depth(&a).max(depth(&b)));
    }
}

#[test]
fn measures_and_members_match_plain_sets() {
    for mut rng in generators(200) {
        let world = World::random(&mut rng);
        let set = world.random_set(&mut rng);
        let (space, support) = (&world.space, world.support(&set));
        let members =
            world.all.iter().zip(&set).filter(|(_, member)| **member).map(|(d, _)| d.clone()).collect_vec();
        assert_eq!(space.members(&support).unwrap().collect_vec(), members);
        assert_eq!(space.cardinality(&support, &free()).unwrap(), members.len().into());
        assert_eq!(support.ratio(), members.len() as f64 / set.len() as f64);
        let weight =
            |d: &Vec<u32>| d.iter().zip(space.components()).map(|(&leaf, c)| c.weight(leaf)).product::<f64>();
        let probability: f64 = members.iter().map(weight).sum();
        assert!((space.probability(&support, &free()).unwrap() - probability).abs() < 1e-12);
        for id in 0..set.len() + 2 {
            let member = id.checked_sub(1).and_then(|at| set.get(at)) == Some(&true);
            assert_eq!(support.contains_id(&id.into(), &free()).unwrap(), member);
        }
    }
}

#[test]
fn chosen_is_the_determinations_that_make_a_commitment() {
    for mut rng in generators(100) {
        let world = World::random(&mut rng);
        let makes =
            |d: &Vec<u32>| (0..d.len()).any(|at| world.prefix(d, at, 99).concat().contains(&"a2".into()));
        let expected: Set = world.all.iter().map(makes).collect();
        let expected = expected.contains(&true).then(|| world.support(&expected));
        assert_eq!(world.space.chosen("a2", &free()).unwrap(), expected);
    }
}

#[test]
fn chosen_can_name_its_component() {
    let space = Space::new(id(1), ["a", "b"].map(|name| Component::flat(2).with_name(name)).into());
    let chosen = |text| space.chosen(text, &free()).unwrap();
    assert_eq!((chosen("b: d2"), chosen("c: d2")), (Some(space.leaf(1, 1)), None));
    assert_eq!(chosen("d2").unwrap().ratio(), 0.75);
}

#[test]
fn chosen_among_many_components() {
    let component = |at: u32| {
        let paths = [[["no".to_owned()]], [[format!("own {at}")]]];
        Component::from_paths(paths, &free()).unwrap().0.with_name(format!("c: {at}"))
    };
    let space = Space::new(id(1), (0..40).map(component).chain([Component::flat(3)]).collect());
    let chosen = |text| space.chosen(text, &free()).unwrap();
    let expected = [space.leaf(7, 1), space.leaf(9, 0), space.leaf(40, 2)];
    assert_eq!(["own 7", "c: 9: no", "d3"].map(chosen), expected.map(Some));
    assert_eq!(chosen("no"), space.union_all((0..40).map(|at| space.leaf(at, 0)), &free()).ok());
    assert_eq!(["c: 9", "c: 9: own 7"].map(chosen), [None, None]);
}

#[test]
fn ids_beyond_a_machine_word() {
    let space = Space::new(id(1), (0..300).map(|at| Component::flat(2 + at % 5)).collect());
    for mut rng in generators(20) {
        let determination = space.components().iter().map(|c| rng.random_range(0..c.len())).collect_vec();
        let id = space.id_of(&determination);
        let digits = determination.iter().zip(space.components());
        assert_eq!(id, digits.fold(BigUint::ZERO, |id, (&leaf, c)| id * c.len() + leaf) + 1_u32);
        let support = space.support_of([id.clone()], &free()).unwrap();
        assert!(
            support.contains_id(&id, &free()).unwrap()
                && !support.contains_id(&(&id + 1_u32), &free()).unwrap()
        );
        assert!(!space.everything().contains_id(&(space.size() + 1_u32), &free()).unwrap());
        assert_eq!(Support::parse(&support.to_text(&free()).unwrap(), &free()).unwrap(), support);
        assert_eq!(space.members(&support).unwrap().collect_vec(), [determination]);
    }
}

#[test]
fn a_chain_of_neighbours_counts_as_fibonacci_says() {
    let space = coins(1000);
    let pair = |at| space.leaf(at, 1).intersection(&space.leaf(at + 1, 1), &free()).unwrap();
    let no_two_in_a_row = space.union_all((0..999).map(pair), &free()).unwrap().complement(&free()).unwrap();
    let (fibonacci, _) =
        (0..1002).fold((BigUint::ZERO, BigUint::from(1_u32)), |(a, b), _| (b.clone(), a + b));
    assert_eq!(space.cardinality(&no_two_in_a_row, &free()).unwrap(), fibonacci);
}

#[test]
fn the_builder_reduces_and_refuses_disorder() {
    let space = coins(2);
    let mut builder = DiagramBuilder::new(&space);
    let low = builder.node(1, [([1].into(), Target::Full)], &free()).unwrap();
    let top = builder.node(0, [([0].into(), low), ([1].into(), low)], &free()).unwrap();
    assert_eq!(builder.finish(top, &free()).unwrap(), space.leaf(1, 1));
    assert!(builder.node(1, [([0].into(), low)], &free()).is_err());
    assert!(builder.node(0, [([0].into(), low), ([0].into(), Target::Full)], &free()).is_err());
}

#[test]
fn two_spaces_do_not_mix() {
    let (a, b) = (Space::flat(id(1), 4), Space::flat(id(2), 4));
    let error = a.everything().union(&b.nothing(), &free()).unwrap_err();
    assert_eq!(error.kind, ErrorKind::MixedSpaces(id(1), id(2)));
    assert!(a.qdepth(&b.everything(), &free()).is_err());
    let impostor = Space::new(id(1), vec![Component::flat(2), Component::flat(2)]);
    assert!(a.qdepth(&impostor.leaf(1, 0), &free()).is_err());
    assert!(a.leaf(0, 0).union(&impostor.leaf(0, 0), &free()).is_err());
}
