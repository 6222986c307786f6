//! The examples of depth reduction and heredity show what the paper says of them.

use detprov_tests::{Db, pages};

fn after(example: &str) -> Db {
    let db = Db::create();
    db.psql(&format!("\\i '{}'", pages::root().join("examples").join(example).display())).unwrap();
    db
}

/// A space's determinations and depth.
fn shape(db: &mut Db, space: &str) -> String {
    db.one(&format!("SELECT determinations, depth FROM detprov.spaces WHERE space = '{space}'"))
}

#[test]
fn snapshot_isolation_takes_the_victims_layers_away() {
    let mut db = after("reductions/ser_to_si.sql");
    assert_eq!([shape(&mut db, "precise"), shape(&mut db, "coarse")], ["5|4", "1|0"]);
}

#[test]
fn aborts_by_age_take_one_layer_and_abort_too_much() {
    let mut db = after("reductions/age_based_aborts.sql");
    assert_eq!([shape(&mut db, "by_age"), shape(&mut db, "one")], ["5|1", "5|1"]);
    assert_eq!(db.one("SELECT count(*) FROM by_age.survivor WHERE txn = 'long'"), "0");
    assert_eq!(db.one("SELECT ratio(detprov.holds('one', 'SELECT EXISTS (TABLE public.y)'))"), "0.2");
}

#[test]
fn a_rule_for_the_victim_leaves_no_layer() {
    let mut db = after("reductions/reactive_victim.sql");
    for space in ["reactive", "none"] {
        assert_eq!(shape(&mut db, space), "1|0");
        assert_eq!(
            db.one(&format!("SELECT writer FROM \"{space}\".x UNION ALL SELECT writer FROM \"{space}\".y")),
            "long"
        );
    }
}

#[test]
fn the_well_founded_reading_keeps_only_the_seals() {
    let mut db = after("reductions/well_founded.sql");
    assert_eq!([shape(&mut db, "stable"), shape(&mut db, "merged")], ["2|2", "1|1"]);
}

#[test]
fn a_conservative_choice_commutes_and_over_derives() {
    let mut db = after("reductions/conservative_choice.sql");
    assert_eq!([shape(&mut db, "precise"), shape(&mut db, "conservative")], ["3|2", "4|1"]);
    assert_eq!(db.one("SELECT c.support <@ a.support FROM conservative.a, conservative.c"), "f");
}

#[test]
fn an_alphabetical_choice_takes_a_layer_for_each_cycle() {
    let mut db = after("reductions/alphabetical_choice.sql");
    assert_eq!(
        ["stable", "outer_fixed", "both_fixed"].map(|space| shape(&mut db, space)),
        ["3|2", "2|1", "1|0"]
    );
    assert_eq!(db.one("SELECT status(a.support & c.support) FROM both_fixed.a, both_fixed.c"), "robust");
}

#[test]
fn a_seal_and_an_entailment_keep_supports_and_provenance() {
    let mut db = after("heredity.sql");
    let polynomials = |table| {
        format!(
            "SELECT choice, id, conditioned(kprov, id) FROM {table}, members(kprov::support) id ORDER BY id"
        )
    };
    let expected = ["A|1|x1 + x2", "A|2|x1 + x2", "A|3|x1 + x2", "B|4|x3 + x4 + x5"];
    assert_eq!(db.rows(&polynomials("by_commitment")), expected);
    assert_eq!(db.rows(&polynomials("by_entailment")), expected);
}
