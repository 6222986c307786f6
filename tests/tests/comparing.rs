//! `detprov.compare`, `ambient`, `lift` and `safe_levels`, on the paper's examples.

use detprov_tests::Db;
use itertools::Itertools;

/// Two doctors, each of whom goes off call if the other is on.
fn doctors() -> Db {
    let mut db = Db::create();
    db.run(
        r"CREATE TABLE doctor (name text PRIMARY KEY, on_call boolean);
         INSERT INTO doctor VALUES ('alice', true), ('bob', true);
         SELECT detprov.add_transaction('rota', name, format($$
             SELECT count(*) >= 2 AS enough FROM doctor WHERE on_call \gset
             \if :enough
             UPDATE doctor SET on_call = false WHERE name = %L;
             \endif$$, name)) FROM doctor",
    );
    db
}

#[test]
fn write_skew_is_a_semantic_shift() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (who text);
         SELECT detprov.add_transaction('w', who, format('SELECT count(*) FROM t; INSERT INTO t VALUES (%L)', who))
         FROM unnest('{a,b}'::text[]) AS who;
         SELECT detprov.enumerate('w', 'SER', space => 'ser'), detprov.enumerate('w', 'SI', space => 'si')",
    );
    let rows = db.rows(
        "SELECT tuple ->> 'who', status_a, status_b, qdepth_a, qdepth_b, ratio_a < 1, ratio_b, semantic_shift, work_regret
         FROM detprov.compare('ser', 'si', 't')",
    );
    assert_eq!(rows, ["a|contingent|robust|1|0|t|1|t|0", "b|contingent|robust|1|0|t|1|t|0"]);
}

#[test]
fn a_late_bystander_has_a_work_regret_of_the_rounds() {
    for rounds in [1, 5] {
        let mut db = Db::create();
        let long = (1..=rounds).map(|i| format!("SELECT v FROM t WHERE k = {i}; ")).join("");
        let short = |i| format!("SELECT v FROM t WHERE k = 0; UPDATE t SET v = 1 WHERE k = {i}");
        db.run(&format!(
            "CREATE TABLE t (k int PRIMARY KEY, v int);
             INSERT INTO t SELECT generate_series(-1, {rounds}), 0;
             SELECT detprov.register_isolation('ser_v', 'SER', discretion => '{{victim}}');
             SELECT detprov.register_isolation('si_v', 'SI', discretion => '{{victim}}');
             SELECT detprov.add_transaction('w', 'long', 'UPDATE t SET v = 1 WHERE k = 0; {long}');
             SELECT detprov.add_transaction('w', 'late', 'SELECT v FROM t WHERE k = 0; INSERT INTO t VALUES (100, 1)')"
        ));
        (1..=rounds)
            .for_each(|i| db.run(&format!("SELECT detprov.add_transaction('w', 's{i}', '{}')", short(i))));
        let schedule = format!(
            "long,{},long,late,late,late",
            (1..=rounds).map(|i| format!("long,s{i},s{i},s{i}")).join(",")
        );
        for level in ["ser_v", "si_v"] {
            db.run(&format!(
                "SELECT detprov.enumerate('w', '{level}', space => '{level}', schedule => '{{{schedule}}}')"
            ));
            db.run(&format!("SELECT detprov.create_view('{level}', 'v', 'SELECT k FROM t UNION ALL SELECT max(k) + 1 FROM t')"));
        }
        let regret = |a, b, relation, k| {
            format!(
                "SELECT status_a, status_b, semantic_shift, work_regret FROM detprov.compare('{a}', '{b}', '{relation}') WHERE tuple -> 'k' = '{k}'"
            )
        };
        assert_eq!(db.one(&regret("ser_v", "si_v", "t", 100)), format!("robust|robust|f|{rounds}"));
        assert_eq!(db.one(&regret("si_v", "ser_v", "t", 100)), format!("robust|robust|f|-{rounds}"));
        assert_eq!(db.one(&regret("ser_v", "si_v", "t", -1)), "robust|robust|f|0");
        assert_eq!(db.one(&regret("ser_v", "si_v", "v", 100)), format!("robust|robust|f|{rounds}"));
        assert_eq!(db.one(&regret("ser_v", "si_v", "v", 101)), "robust|robust|f|");
    }
}

#[test]
fn a_tuple_that_one_space_lacks_is_impossible_there() {
    let mut db = Db::create();
    db.run(
        "SELECT detprov.solve('a', 'p(1). p(2) :- not q. q :- not p(2).'), detprov.solve('b', 'p(1). p(3).')",
    );
    let rows = db.rows("SELECT tuple -> 'arg1', status_a, status_b, ratio_a, ratio_b, semantic_shift FROM detprov.compare('a', 'b', 'p')");
    assert_eq!(
        rows,
        ["1|robust|robust|1|1|f", "2|contingent|impossible|0.5|0|t", "3|impossible|robust|0|1|t"]
    );
    db.fails("SELECT detprov.compare('a', 'b', 'q')", "42704");
    db.fails("SELECT detprov.compare('a', 'nowhere', 'p')", "42704");
    db.fails("SELECT detprov.compare('a', 'b', NULL)", "22004");
}

#[test]
fn the_doctors_need_serializable() {
    let mut db = doctors();
    for invariant in ["'SELECT bool_or(on_call) FROM doctor'", "NULL"] {
        let rows = db.rows(&format!(
            "SELECT level, safe, abort_ratio > 0, witness LIKE '%UPDATE%UPDATE%' FROM detprov.safe_levels('rota', {invariant})"
        ));
        assert_eq!(rows, ["read committed|f|f|t", "repeatable read|f|f|t", "serializable|t|t|"]);
    }
    db.fails("SELECT detprov.safe_levels('rota', 'SELECT 1')", "42804");
    db.fails("SELECT detprov.safe_levels('nothing')", "42704");
    assert_eq!(db.one("SELECT count(*) FROM detprov.spaces"), "0");
}

#[test]
fn the_lost_update_needs_repeatable_read() {
    let mut db = Db::create();
    db.run(
        r"CREATE TABLE counter AS SELECT 0 AS n;
         CREATE TABLE visit (who text);
         SELECT detprov.add_transaction('w', who, format($$
             SELECT n FROM counter \gset
             UPDATE counter SET n = :n + 1;
             INSERT INTO visit VALUES (%L)$$, who)) FROM unnest('{a,b}'::text[]) AS who",
    );
    for invariant in ["'SELECT n = (SELECT count(*) FROM visit) FROM counter'", "NULL"] {
        let rows = db
            .rows(&format!("SELECT level, safe, witness IS NULL FROM detprov.safe_levels('w', {invariant})"));
        assert_eq!(rows, ["read committed|f|f", "repeatable read|t|t", "serializable|t|t"]);
    }
}

/// Checks that lifting from `space` into `amb` keeps sizes and the set operations, on the supports of a query.
#[track_caller]
fn assert_embedded(db: &mut Db, space: &str, supports: &str) {
    let laws = format!(
        "WITH x (s) AS ({supports}) SELECT bool_and(
             cardinality(detprov.lift(a.s, 'amb')) = cardinality(a.s)
             AND detprov.lift(a.s | b.s, 'amb') = detprov.lift(a.s, 'amb') | detprov.lift(b.s, 'amb')
             AND detprov.lift(~a.s, 'amb') = detprov.lift(detprov.everything('{space}'), 'amb') - detprov.lift(a.s, 'amb'))
         FROM x a, x b"
    );
    assert_eq!(db.one(&laws), "t");
}

fn all_of(space: &str) -> String {
    format!("detprov.lift(detprov.everything('{space}'), 'amb')")
}

#[test]
fn levels_share_their_serial_determinations() {
    let mut db = doctors();
    db.run(
        "SELECT detprov.enumerate('rota', 'repeatable read', space => 'rr');
         SELECT detprov.enumerate('rota', 'serializable', space => 'ser');
         SELECT detprov.ambient('amb', '{rr,ser}')",
    );
    for space in ["rr", "ser"] {
        assert_embedded(&mut db, space, &format!("SELECT support FROM {space}.doctor"));
    }
    let (rr, ser) = (all_of("rr"), all_of("ser"));
    assert_eq!(db.one(&format!("SELECT status({rr} | {ser}), cardinality({rr} & {ser})")), "robust|2");
    assert_eq!(
        db.one(&format!("SELECT detprov.lift(support, 'amb') = {rr} - {ser} FROM detprov.anomalies('rr')")),
        "t"
    );
    assert_eq!(db.one("SELECT count(*) = count(DISTINCT label) FROM detprov.determinations('amb')"), "t");
}

#[test]
fn an_ambient_space_stays_factored() {
    for pairs in [2, 40] {
        let mut db = Db::create();
        db.run(&format!(
            "CREATE TABLE t AS SELECT generate_series(1, {pairs}) AS k, 0 AS v;
             SELECT detprov.add_transaction('w', format('%s_%s', k, n), format('UPDATE t SET v = %s WHERE k = %s', n, k))
             FROM t, generate_series(1, 2) AS n;
             SELECT detprov.enumerate('w', 'read committed', space => 'rc');
             SELECT detprov.enumerate('w', 'repeatable read', space => 'rr');
             SELECT detprov.ambient('amb', '{{rc,rr}}')"
        ));
        assert_embedded(&mut db, "rc", "SELECT support_union(support) FROM rc.t GROUP BY v, k % 2");
        // Repeatable read has both orders of each pair, and both ways for one writer to abort.
        let (rc, rr) = (all_of("rc"), all_of("rr"));
        assert_eq!(db.one(&format!("SELECT {rc} <@ {rr}, cardinality({rr}) = 4::numeric ^ {pairs}")), "t|t");
        assert_eq!(db.one(&format!("SELECT status({rr})")), "robust");
    }
}

#[test]
fn stable_models_are_matched_by_their_atoms_and_other_determinations_by_their_labels() {
    let mut db = Db::create();
    db.run(
        "SELECT detprov.solve('free', '{a}. {b}. {c}.'), detprov.solve('tied', '{a; b}. :- a, b. c.');
         SELECT detprov.solve('none', 'p :- not p.'), detprov.create_space('two', 2), detprov.create_space('three', 3);
         SELECT detprov.ambient('amb', '{free,tied,none,two,three}')",
    );
    assert_embedded(&mut db, "free", "SELECT support FROM detprov.atoms('free')");
    let [free, tied, none, two, three] = ["free", "tied", "none", "two", "three"].map(all_of);
    assert_eq!(
        db.one(&format!("SELECT {tied} <@ {free}, {two} <@ {three}, {free} && {three}, status({none})")),
        "t|t|f|impossible"
    );
    assert_eq!(db.one("SELECT determinations FROM detprov.spaces WHERE space = 'amb'"), "11");
}

#[test]
fn only_a_member_can_be_lifted() {
    let mut db = Db::create();
    db.run("SELECT detprov.create_space('a', 2), detprov.create_space('b', 2); SELECT detprov.ambient('amb', '{a}')");
    db.fails(&format!("SELECT {}", all_of("b")), "22023");
    db.fails("SELECT detprov.lift(detprov.everything('a'), 'b')", "22023");
    db.fails("SELECT detprov.ambient('amb', '{}')", "22023");
    db.fails("SELECT detprov.ambient('a', '{a,b}')", "22023");
    db.fails("SELECT detprov.ambient('amb', '{a,NULL}')", "22004");
    assert_eq!(
        db.one(&format!("SELECT status({}), detprov.lift(NULL, 'amb') IS NULL", all_of("amb"))),
        "robust|t"
    );
}
