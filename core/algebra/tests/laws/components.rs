//! Tries against the lists of paths that they were made from.

use detprov_algebra::{Component, Space};
use itertools::Itertools;
use num_bigint::BigUint;
use rand::prelude::*;

use crate::model::{World, coins, free, generators, id, random_paths};

fn component(paths: &[&[&str]]) -> detprov_algebra::Result<Component> {
    let paths = paths.iter().map(|path| path.iter().map(|layer| layer.split_terminator(',')));
    Component::from_paths(paths, &free()).map(|(component, _)| component)
}

#[test]
fn a_trie_gives_back_its_paths_whatever_their_order() {
    for mut rng in generators(200) {
        let size = rng.random_range(1..40);
        let mut paths = random_paths(&mut rng, size, "c");
        paths.shuffle(&mut rng);
        let (trie, leaf_of) = Component::from_paths(&paths, &free()).unwrap();
        assert_eq!(trie.depth() as usize, paths.iter().map(Vec::len).max().unwrap());
        assert_eq!(leaf_of[0], 0, "children stand in order of first appearance");
        for (path, &leaf) in paths.iter().zip(&leaf_of) {
            assert_eq!(trie.layers(leaf), *path);
            for (layer, node) in (1..).zip(trie.path(leaf)) {
                let alike = paths.iter().zip(&leaf_of).filter(|(other, _)| other.starts_with(&path[..layer]));
                assert!(trie.leaves_under(node).eq(alike.map(|(_, &leaf)| leaf).sorted()));
                assert_eq!(trie.ancestor(leaf, layer as u32), node);
            }
        }
        for node in 0..trie.node_count() {
            assert!(trie.children(node).eq((0..trie.node_count()).filter(|&n| trie.parent(n) == Some(node))));
        }
    }
}

#[test]
fn a_layer_is_a_set() {
    let trie = component(&[&["a,b", "x"], &["b,a,a", "y"]]).unwrap();
    assert_eq!(trie.children(Component::ROOT).count(), 1);
    assert_eq!(trie.layers(1), [vec!["a", "b"], vec!["y"]]);
}

#[test]
fn repeated_and_unfinished_paths_are_refused() {
    assert!(component(&[&["a,b"], &["b,a"]]).unwrap_err().message.contains("same path"));
    assert!(component(&[&["a"], &["a", "b"]]).unwrap_err().message.contains("prefix"));
    assert!(component(&[&["a", "b"], &["a"]]).unwrap_err().message.contains("prefix"));
    assert!(component(&[&[], &["a"]]).unwrap_err().message.contains("prefix"));
}

#[test]
fn bad_weights_are_refused() {
    for weights in [vec![1.0], vec![1.0, -1.0], vec![0.0, 0.0], vec![f64::NAN, 1.0], vec![f64::MAX, f64::MAX]]
    {
        assert!(Component::flat(2).with_weights(weights).is_err());
    }
}

#[test]
fn ids_count_the_determinations_and_labels_tell_them_apart() {
    for mut rng in generators(60) {
        let World { space, all, .. } = World::random(&mut rng);
        assert_eq!(*space.size(), all.len().into());
        for (id, determination) in (1_u32..).map(BigUint::from).zip(&all) {
            assert_eq!(space.locate(&id).unwrap(), *determination);
            assert_eq!(space.id_of(determination), id);
        }
        assert!(space.locate(&BigUint::ZERO).is_err() && space.locate(&(space.size() + 1_u32)).is_err());
        assert!(all.iter().map(|determination| space.label(determination, true)).all_unique());
    }
}

#[test]
fn a_shared_seal_is_labelled_once() {
    let sealed = |a, b| component(&[&["seal", a], &["seal", b]]).unwrap();
    let space = Space::new(id(1), vec![sealed("a", "b"), sealed("c", "d")]);
    assert_eq!(space.label(&[1, 0], true), "seal ▷ b, c");
    assert_eq!(space.label(&[1, 0], false), "seal |> b, c");
}

#[test]
fn huge_spaces_are_small() {
    assert!(Space::flat(id(1), 4_000_000_000).to_bytes(&free()).unwrap().len() < 32);
    let space = coins(1000);
    assert_eq!(*space.size(), BigUint::from(2_u32).pow(1000));
    assert!(space.to_bytes(&free()).unwrap().len() < 4096);
}

#[test]
fn in_a_space_of_no_determinations_everything_is_nothing() {
    let space = Space::new(id(1), vec![Component::flat(3), Component::flat(0)]);
    assert_eq!(space.everything(), space.nothing());
    assert_eq!(space.leaf(0, 1), space.nothing());
    assert_eq!(space.nothing().complement(&free()).unwrap(), space.nothing());
    assert_eq!(space.members(&space.everything()).unwrap().count(), 0);
    assert_eq!((space.depth(), space.everything().ratio()), (0, 0.0));
}
