//! The text and binary forms: round trips, fixed samples, and damaged input.

use detprov_algebra::{Component, ErrorKind, Form, Kprov, Space, Support};
use itertools::Itertools;
use rand::prelude::*;

use crate::model::{World, coins, encoded, free, generators, id};

#[test]
fn values_and_spaces_round_trip() {
    for mut rng in generators(300) {
        let world = World::random(&mut rng);
        let (support, (kprov, _)) =
            (world.support(&world.random_set(&mut rng)), world.random_kprov(&mut rng));
        assert_eq!(Support::parse(&support.to_text(&free()).unwrap(), &free()).unwrap(), support);
        assert_eq!(Kprov::parse(&kprov.to_text(&free()).unwrap(), &free()).unwrap(), kprov);
        for form in [Form::Stored, Form::Wire] {
            let bytes = encoded(form, |f, o, b| support.encode(f, o, b));
            assert_eq!(Support::decode(&bytes, form, &free()).unwrap(), support);
            let bytes = encoded(form, |f, o, b| kprov.encode(f, o, b));
            assert_eq!(Kprov::decode(&bytes, form, &free()).unwrap(), kprov);
        }
        let space = Space::from_bytes(&world.space.to_bytes(&free()).unwrap(), &free()).unwrap();
        assert!(world.all.iter().all(|d| space.layers(d) == world.space.layers(d)));
        assert_eq!(space.probability(&support, &free()), world.space.probability(&support, &free()));
    }
}

#[test]
fn equal_sets_have_equal_bytes_however_they_were_made() {
    let space = Space::flat(id(1), 1000);
    let mut run = roaring::RoaringBitmap::new();
    run.insert_range(5..8);
    let bytes = |bitmap| encoded(Form::Wire, |f, o, b| space.leaves(0, bitmap).encode(f, o, b));
    assert_eq!(bytes(run), bytes([5, 6, 7].into()));
}

#[test]
fn the_text_forms_read_as_documented() {
    let text =
        |support: Support| support.to_text(&free()).unwrap().replace(&support.space().to_string(), "ID");
    let flat = Space::flat(id(1), 8);
    assert_eq!(text(flat.leaves(0, [0, 2, 3, 4].into())), "{1,3-5} of 8 @ID");
    assert_eq!(text(coins(100).everything()), "all of 2^100 @ID");
    let space = coins(3);
    let either = space.leaf(0, 0).union(&space.leaf(2, 1), &free()).unwrap();
    assert_eq!(text(either), "c1{1} | c1{2} & c3{2} of 8 [c1: 2 every 4, c3: 2 every 1] @ID");
}

/// The bytes are worked out from docs/formats.md.
#[test]
fn the_binary_forms_are_as_documented() {
    let kprov = Kprov::parse(&format!("2*x3*x5^2 {{1,3}} of 8 @{}", id(7)), &free()).unwrap();
    let start = [&[1][..], &[7; 16], &[0, 8], &[1], &[5, 3, 1, 2, 2], &[2]].concat();
    let node = [2, 0, 8, 0, 1, 1, 0];
    assert_eq!(
        encoded(Form::Stored, |f, o, b| kprov.encode(f, o, b)),
        [&start[..], &[8], &node, &[0b101]].concat()
    );
    let plain = Kprov::parse(&format!("x3*x5 of 8 @{}", id(7)), &free()).unwrap();
    assert_eq!(encoded(Form::Wire, |f, o, b| plain.encode(f, o, b))[19..], [1, 4, 3, 2, 1, 1]);
    let roaring = [0x3a, 0x30, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 16, 0, 0, 0, 0, 0, 2, 0];
    let wire = [&start[..], &[28], &node, &[20], &roaring].concat();
    assert_eq!(encoded(Form::Wire, |f, o, b| kprov.encode(f, o, b)), wire);
}

#[test]
fn literals_get_their_canonical_form() {
    let kprov = |body: &str| Kprov::parse(&format!("{body} of 4 @{}", id(1)), &free()).unwrap();
    assert_eq!(kprov("x2 + x1{3,1,2} + 0*x9 + x2 {} + x1 {2-4}"), kprov("x1{1,4} + 2*x1{2-3} + x2"));
    let support = |body: &str| {
        Support::parse(&format!("{body} of 4 [c1: 2 every 2, c2: 2 every 1] @{}", id(1)), &free())
    };
    assert_eq!(support("c1{1} & c2{1} | c1{2} & n1; n1 = c2{1}"), support("c2{1}"));
}

#[test]
fn malformed_literals_are_refused() {
    let at = format!("@{}", id(1));
    let two = format!("of 4 [c1: 2 every 2, c2: 2 every 1] {at}");
    for text in [
        String::new(),
        "{1,2}".into(),
        "{1} of 8".into(),
        "{1} of 8 @12".into(),
        format!("{{1}} of 8 {at} x"),
        format!("{{0}} of 8 {at}"),
        format!("{{9}} of 8 {at}"),
        format!("{{3-2}} of 8 {at}"),
        format!("{{1,}} of 8 {at}"),
        format!("{{1}} of 2^100 {at}"),
        format!("{{1}} {{2}} of 8 {at}"),
        format!("all of 3^50*2^50 {at}"),
        format!("c1{{1}} of 8 [c1: 3 every 1] {at}"),
        format!("c1{{1}} of 8 [c1: 2 every 0] {at}"),
        format!("c3{{1}} {two}"),
        format!("c2{{1}} & c1{{1}} {two}"),
        format!("c1{{1}} | c2{{1}} {two}"),
        format!("c1{{1}} | c1{{1}} & c2{{1}} {two}"),
        format!("c1{{1}} & n0 {two}"),
        format!("c1{{1}} & n1; n1 = c2{{1}} & n1 {two}"),
        format!("é{} {two}", "(".repeat(100_000)),
    ] {
        assert_eq!(Support::parse(&text, &free()).unwrap_err().kind, ErrorKind::InvalidText, "{text}");
    }
    for body in ["", "x", "x1 +", "x2*x1", "x1^0", "2x1", "-x1", "x1*2", "x99999999999999999999", "x1 (c1{1}"]
    {
        assert_eq!(
            Kprov::parse(&format!("{body} {two}"), &free()).unwrap_err().kind,
            ErrorKind::InvalidText,
            "{body}"
        );
    }
}

fn damage(rng: &mut impl Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..5) {
        0 => bytes.truncate(at),
        1 => drop(bytes.remove(at)),
        2 => bytes.insert(at, *bytes.choose(rng).unwrap()),
        3 => bytes[at] = bytes[at].wrapping_add(*[1, 255].choose(rng).unwrap()),
        _ => bytes[at] = rng.random(),
    }
    bytes
}

/// Whatever gets in must get out again, or it would spoil a dump.
#[test]
fn damaged_input_is_refused_or_is_a_sound_value() {
    for mut rng in generators(60) {
        let world = World::random(&mut rng);
        let (kprov, _) = world.random_kprov(&mut rng);
        let (text, wire) =
            (kprov.to_text(&free()).unwrap(), encoded(Form::Wire, |f, o, b| kprov.encode(f, o, b)));
        let space = world.space.to_bytes(&free()).unwrap();
        for _ in 0..40 {
            let parsed = Kprov::parse(&String::from_utf8_lossy(&damage(&mut rng, text.as_bytes())), &free());
            for value in
                [parsed, Kprov::decode(&damage(&mut rng, &wire), Form::Wire, &free())].into_iter().flatten()
            {
                assert_eq!(Kprov::parse(&value.to_text(&free()).unwrap(), &free()).unwrap(), value);
                let support = value.support(&free()).unwrap();
                assert_eq!(support.complement(&free()).unwrap().complement(&free()).unwrap(), support);
            }
            if let Ok(space) = Space::from_bytes(&damage(&mut rng, &space), &free()) {
                let first = space.members(&space.everything()).unwrap().take(50).collect_vec();
                assert!(first.iter().all(|d| space.layers(d).len() <= space.depth() as usize));
            }
        }
    }
}

#[test]
fn a_later_format_is_refused_by_name() {
    let mut bytes = Space::new(id(1), vec![Component::flat(2)]).to_bytes(&free()).unwrap();
    bytes[0] = 2;
    assert!(Space::from_bytes(&bytes, &free()).unwrap_err().message.contains("version 2"));
}
