//! Responsibility, certificates, pictures, reductions and traces, each against its definition on small
//! random spaces. `DETPROV_ROUNDS` makes a long run of them.

mod blame;
mod otlp;
mod pictures;
mod reasons;
mod reductions;
mod traces;
mod world;
