//! Ordinary roles on one server: each has its own work, and a script can do only what its caller can.

use std::sync::Barrier;
use std::thread;

use detprov_tests::Db;
use itertools::Itertools;

#[test]
fn thirty_roles_enumerate_at_once() {
    const ROLES: usize = 30;
    let mut db = Db::create();
    db.run("CREATE TABLE cell (v int); INSERT INTO cell VALUES (-1); GRANT ALL ON cell TO PUBLIC");
    let roles = (0..ROLES).map(|_| db.create_role()).collect_vec();
    let sessions = roles.iter().map(|role| db.login(role)).collect_vec();
    let start = Barrier::new(ROLES);

    let work = |number: usize, mut me: Db| {
        let mine = [number * 2, number * 2 + 1];
        start.wait();
        me.run("SELECT detprov.register_isolation('own', 'read committed')");
        for (name, value) in ["a", "b"].iter().zip(mine) {
            me.run(&format!(
                "SELECT detprov.add_transaction('homework', '{name}', 'UPDATE cell SET v = {value}')"
            ));
        }
        // The second replaces the first.
        let [first, space] =
            [(); 2].map(|()| me.one("SELECT space FROM detprov.enumerate('homework', 'own')"));
        assert_eq!(first, space);
        assert_eq!(
            me.rows(&format!("SELECT v, ratio(support) FROM {space}.cell ORDER BY v")),
            mine.map(|v| format!("{v}|0.5"))
        );
        assert_eq!(me.rows("SELECT name FROM detprov.workloads ORDER BY 1"), ["a", "b"]);
        assert_eq!(me.one("SELECT space FROM detprov.spaces"), space);
        space
    };
    let spaces = thread::scope(|scope| {
        let threads =
            sessions.into_iter().enumerate().map(|(number, me)| scope.spawn(move || work(number, me)));
        threads.collect_vec().into_iter().map(|thread| thread.join().unwrap()).collect_vec()
    });
    assert!(spaces.iter().all_unique());
    assert_eq!(db.one("TABLE cell"), "-1");
}

/// A database in which one role has done some work, with `secret` in every part of it, and another has not.
fn owner_and_stranger() -> (Db, Db, Db) {
    let mut db = Db::create();
    let [mut owner, stranger] = [(); 2].map(|()| {
        let role = db.create_role();
        db.login(&role)
    });
    owner.run(
        "CREATE SCHEMA mine; CREATE TABLE mine.t (v text); INSERT INTO mine.t VALUES ('secret');
         SELECT detprov.add_transaction('w', 'secret' || i, format('UPDATE mine.t SET v = %L', 'secret' || i))
           FROM generate_series(1, 2) i;
         SELECT detprov.register_isolation('secret', 'read committed');
         SELECT detprov.enumerate('w', 'secret', space => 's');
         SELECT detprov.solve('models', '{ secret }.')",
    );
    (db, owner, stranger)
}

#[test]
fn a_stranger_can_neither_read_nor_change_anothers_work() {
    let (_db, mut owner, mut stranger) = owner_and_stranger();
    let state = "TABLE detprov.workloads; TABLE detprov.isolation_levels; TABLE detprov.spaces; TABLE s.t";
    let before = owner.rows(state);
    let support = owner.one("SELECT support FROM s.t WHERE v = 'secret1'");
    stranger.run("SELECT detprov.add_transaction('theirs', 'a', 'SELECT 1')");

    let by_name =
        ["determinations", "fates", "steps", "results", "tokens", "anomalies", "everything", "report"];
    let by_name =
        by_name.into_iter().chain(["export_spec", "drop_space"]).map(|name| format!("detprov.{name}('s')"));
    let by_value = ["witness", "explain_support", "draw", "dot", "advice"]
        .map(|name| format!("{name}('{support}'::support)"));
    let others = [
        "* FROM s.t",
        "detprov.atoms('models')",
        "detprov.holds('s', 'SELECT true')",
        "detprov.create_view('s', 'v', 'SELECT 1')",
        "detprov.compare('s', 's', 't')",
        "detprov.ambient('both', '{s, models}')",
        "detprov.reduce('s', 'copy', 'coarsen', 1)",
        "detprov.create_space('s', 2)",
        "detprov.solve('s', 'a.')",
        "detprov.enumerate('theirs', 'SER', space => 's')",
        "detprov.enumerate('theirs', 'secret')",
        "detprov.enumerate('w', 'SER')",
        "detprov.drop_transaction('w', 'secret1')",
        "detprov.drop_workload('w')",
        "detprov.drop_isolation('secret')",
    ];
    for call in by_name.chain(by_value).chain(others.map(str::to_owned)) {
        let error = stranger.try_rows(&format!("SELECT {call}")).expect_err(&call);
        assert!(!["42883", "42601", "XX000"].contains(&error.code().code()), "{call}\ngave {error}");
    }

    // Whatever tables and views the stranger may use hold nothing of the owner's.
    let relations =
        "SELECT format('%I.%I', nspname, relname) FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                      WHERE relkind IN ('r', 'v') AND nspname !~ '^pg_|^information_schema$'";
    for relation in stranger.rows(relations) {
        let seen = stranger.try_rows(&format!("TABLE {relation}")).unwrap_or_default().concat();
        assert!(!seen.contains("secret"), "{relation} shows {seen}");
        for change in ["DELETE FROM", "TRUNCATE"] {
            let _ = stranger.try_rows(&format!("{change} {relation}"));
        }
    }
    assert_eq!(owner.rows(state), before);
}

#[test]
fn a_grant_shares_a_space_for_reading() {
    let (_db, mut owner, mut reader) = owner_and_stranger();
    let role = reader.one("SELECT current_user");
    owner
        .run(&format!("GRANT USAGE ON SCHEMA s TO {role}; GRANT SELECT ON ALL TABLES IN SCHEMA s TO {role}"));
    let question = "SELECT v, qdepth(support), witness(support) FROM s.t ORDER BY v";
    assert_eq!(reader.rows(question), owner.rows(question));
    reader.fails("SELECT detprov.drop_space('s')", "42501");
    owner.run(&format!(
        "REVOKE ALL ON SCHEMA s FROM {role}; REVOKE ALL ON ALL TABLES IN SCHEMA s FROM {role}"
    ));
    reader.fails("SELECT detprov.determinations('s')", "42501");
}

#[test]
fn a_script_reaches_only_what_its_caller_could() {
    let mut db = Db::create();
    let role = db.create_role();
    db.run(&format!(
        "CREATE TABLE closed (v text); INSERT INTO closed VALUES ('secret');
         CREATE TABLE staff (name text PRIMARY KEY, pay text); INSERT INTO staff VALUES ('ann', 'secret');
         GRANT SELECT (name), UPDATE (name) ON staff TO {role};
         CREATE TABLE note (id int PRIMARY KEY, author name, body text);
         INSERT INTO note VALUES (1, '{role}', 'mine'), (2, 'postgres', 'secret');
         ALTER TABLE note ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON note USING (author = current_user);
         GRANT ALL ON note TO {role};
         CREATE TABLE drop_box (v text); INSERT INTO drop_box VALUES ('secret'); GRANT INSERT ON drop_box TO {role};
         CREATE VIEW how_many AS SELECT count(*) FROM closed; GRANT SELECT ON how_many TO {role};
         CREATE FUNCTION append() RETURNS void SECURITY DEFINER LANGUAGE sql AS $$UPDATE closed SET v = v || '!'$$;
         CREATE TABLE child (parent text REFERENCES staff); GRANT ALL ON child TO {role}"
    ));
    let mut user = db.login(&role);
    let enumerate = |script: &str| {
        format!(
            "SELECT detprov.add_transaction('w', name, $x${script}$x$) FROM unnest('{{a, b}}'::text[]) name;
             SELECT detprov.enumerate('w', 'read committed', space => 's')"
        )
    };
    for refused in
        ["TABLE closed", "SELECT pay FROM staff", "TABLE drop_box", "DELETE FROM staff", "LOCK closed"]
    {
        user.fails(&enumerate(refused), "42501");
    }
    user.fails("SELECT detprov.solve('s', '', '{closed}')", "42501");
    user.fails("SELECT detprov.solve('s', '', '{staff}')", "42501");

    for allowed in [
        enumerate("SELECT name FROM staff"),
        enumerate("UPDATE staff SET name = name || '!'"),
        enumerate("TABLE note; UPDATE note SET body = body || '!'"),
        enumerate("INSERT INTO note VALUES (2, current_user, 'clash')"),
        enumerate("INSERT INTO drop_box VALUES ('letter')"),
        enumerate("TABLE how_many"),
        enumerate("SELECT append()"),
        enumerate("INSERT INTO child VALUES ('ann')"),
    ] {
        // To refuse is safe too, where the outcome cannot be given without what the caller may not see.
        if let Err(error) = user.try_rows(&allowed) {
            assert!(["42501", "0A000"].contains(&error.code().code()), "{allowed}\ngave {error}");
            assert!(!format!("{error:?}").contains("secret"), "{allowed}\ngave {error:?}");
            continue;
        }
        let tables = user
            .rows("SELECT format('TABLE s.%I;', tablename) FROM pg_tables WHERE schemaname = 's'")
            .concat();
        let seen =
            user.rows(&format!("{tables} SELECT detprov.tokens('s'); SELECT detprov.report('s')")).concat();
        let hex = "736563726574";
        assert!(!seen.contains("secret") && !seen.contains(hex), "{allowed}\nshows a secret");
    }

    user.run(&enumerate("TABLE note"));
    assert_eq!(user.rows("SELECT DISTINCT tuple ->> 'body' FROM detprov.results('s')"), ["mine"]);
}
