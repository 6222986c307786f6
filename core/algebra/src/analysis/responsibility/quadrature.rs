//! Gauss–Legendre quadrature on [0, 1].

use std::f64::consts::PI;

use crate::{Budget, Result};

/// Newton's method doubles the digits each round, from a guess that already has two.
const ROUNDS: usize = 5;

/// `count` points with their weights, which integrate every polynomial of degree below 2 × `count` exactly.
pub fn points(count: usize, budget: &Budget) -> Result<Vec<(f64, f64)>> {
    let mut points = Vec::with_capacity(count);
    for root in 0..count.div_ceil(2) {
        let mut x = (PI * (root as f64 + 0.75) / (count as f64 + 0.5)).cos();
        for _ in 0..ROUNDS {
            budget.spend(count)?;
            let (value, slope) = legendre(count, x);
            x -= value / slope;
        }
        let weight = 1.0 / ((1.0 - x * x) * legendre(count, x).1.powi(2));
        points.push(((1.0 - x) / 2.0, weight));
        if points.len() < count {
            points.push(((1.0 + x) / 2.0, weight));
        }
    }
    Ok(points)
}

/// The Legendre polynomial of a degree at `x`, and its derivative.
fn legendre(degree: usize, x: f64) -> (f64, f64) {
    let (mut before, mut value) = (1.0, x);
    for k in (2..=degree).map(|k| k as f64) {
        (before, value) = (value, ((2.0 * k - 1.0) * x * value - (k - 1.0) * before) / k);
    }
    (value, degree as f64 * (x * value - before) / (x * x - 1.0))
}
