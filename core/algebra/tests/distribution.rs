//! Distributions against a sum taken in each determination.

use detprov_algebra::distribution::Folder;
use detprov_algebra::{Budget, Component, ErrorKind, Space, SpaceId, Support};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn space(sizes: &[u32]) -> Space {
    Space::new(SpaceId::from_bytes([1; 16]), sizes.iter().map(|&size| Component::flat(size)).collect())
}

fn random_leaves(space: &Space, random: &mut ChaCha8Rng) -> Support {
    let component = random.random_range(0..space.components().len());
    space.leaves(
        component as u32,
        (0..space.components()[component].len()).filter(|_| random.random()).collect(),
    )
}

#[test]
fn each_value_is_taken_where_the_parts_add_up_to_it() {
    let (space, budget) = (space(&[2, 3, 1, 4, 2]), Budget::unlimited());
    let folder = Folder { space: &space, max_states: 1000, budget: &budget };
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for round in 0..400 {
        let mut parts = Vec::new();
        for _ in 0..random.random_range(0..8) {
            let mut support = random_leaves(&space, &mut random);
            if round % 2 == 1 && random.random() {
                support = support.union(&random_leaves(&space, &mut random), &budget).unwrap();
            }
            parts.push((random.random_range(-2..4), support));
        }
        let sums = folder.fold(parts.clone(), &0, &|a: &i32, b| Ok(a + b)).unwrap();
        let positive: Vec<_> = (0..sums.values.len()).filter(|&at| sums.values[at] > 0).collect();
        let positive = sums.places.support(&positive, &space, &budget).unwrap();
        let cases = folder.cases(sums).unwrap();
        assert!(cases.iter().all(|(_, support)| !support.is_empty()));
        for determination in space.members(&space.everything()).unwrap() {
            let holding = |list: &[(i32, Support)]| -> Vec<i32> {
                list.iter()
                    .filter(|(_, support)| support.contains(&determination))
                    .map(|&(value, _)| value)
                    .collect()
            };
            let sum: i32 = holding(&parts).iter().sum();
            assert_eq!(holding(&cases), [sum]);
            assert_eq!(positive.contains(&determination), sum > 0);
        }
    }
}

#[test]
fn too_many_results_are_refused() {
    let (space, budget) = (space(&[2; 40]), Budget::unlimited());
    let folder = Folder { space: &space, max_states: 1000, budget: &budget };
    let parts = (0..40).map(|bit| (1_u64 << bit, space.leaf(bit, 0))).collect();
    assert_eq!(folder.fold(parts, &0, &|a, b| Ok(a + b)).unwrap_err().kind, ErrorKind::Limit);
}
