//! Time, chance and a connection's own state, where live connections cannot be made to show every run.

use detprov_tests::Db;
use postgres::fallible_iterator::FallibleIterator;

/// Makes these the sessions `a`, `b` and so on of the workload `w`.
fn define(db: &mut Db, scripts: &[&str]) {
    db.run("SELECT detprov.drop_workload('w') FROM detprov.workloads WHERE workload = 'w' LIMIT 1");
    for (name, script) in ('a'..).zip(scripts) {
        db.run(&format!("SELECT detprov.add_session('w', '{name}', $script${script}$script$)"));
    }
}

/// Enumerates `w` as the space `s`, with more arguments, and counts its determinations.
fn enumerate(db: &mut Db, more: &str) -> String {
    db.one(&format!("SELECT determinations FROM detprov.enumerate('w', 'read committed', 's'{more})"))
}

fn failures(db: &mut Db) -> Vec<String> {
    db.rows("SELECT txn, sqlstate FROM detprov.fates('s') WHERE fate = 'aborted' ORDER BY 1, 2")
}

fn assumptions(db: &mut Db) -> Vec<String> {
    db.rows("SELECT DISTINCT assumption FROM detprov.assumptions('s') WHERE assumption ~ 'random|stall|clock' ORDER BY 1")
}

/// Checks that each determination's schedule gives it again, as far as a query on the space tells.
fn replay_each(db: &mut Db, more: &str, query: &str) {
    for row in db.rows("SELECT id, schedule FROM detprov.determinations('s')") {
        let (id, schedule) = row.split_once('|').unwrap();
        let wanted =
            db.rows(&format!("{} WHERE support @> {id}::numeric ORDER BY 1", query.replace("SPACE", "s")));
        db.run(&format!("SELECT detprov.enumerate('w', 'read committed', 'again', '{schedule}'{more})"));
        let replayed = db.rows("SELECT id FROM detprov.determinations('again')");
        let is_wanted = |id: &String| {
            wanted
                == db.rows(&format!(
                    "{} WHERE support @> {id}::numeric ORDER BY 1",
                    query.replace("SPACE", "again")
                ))
        };
        assert!(replayed.iter().any(is_wanted), "{schedule} does not give {wanted:?}");
    }
}

#[test]
fn a_paused_worker_overwrites_its_successor_only_if_its_lease_can_run_out() {
    let mut db = Db::create();
    db.run("CREATE TABLE job (owner text, until timestamptz, result text); INSERT INTO job VALUES (NULL, '2020-01-01', NULL)");
    let worker = |name: &str, check: &str| {
        format!(
            "UPDATE job SET owner = '{name}', until = now() + interval '30 s' WHERE until < now() AND result IS NULL;
             \\if :ROW_COUNT\n UPDATE job SET result = '{name}' WHERE {check};\n \\endif"
        )
    };
    let mut overwrites = |checks: [&str; 2], stall: &str| {
        define(&mut db, &[&worker("a", checks[0]), &worker("b", checks[1])]);
        enumerate(&mut db, &format!(", stall => '{stall}'"));
        (db.one("SELECT count(*) > 0 FROM s.job WHERE result <> owner"), assumptions(&mut db))
    };
    assert_eq!(overwrites(["true"; 2], "0"), ("f".into(), vec!["no stall".into()]));
    assert_eq!(overwrites(["true"; 2], "10 s"), ("f".into(), vec![]));
    assert_eq!(overwrites(["owner = 'a'", "owner = 'b'"], "1 min").0, "f");
    assert_eq!(overwrites(["true"; 2], "1 min").0, "t");
    let id = db.one("SELECT min(members) FROM s.job, members(support) WHERE result <> owner");
    let schedule = db.one(&format!("SELECT schedule FROM detprov.determinations('s') WHERE id = {id}"));
    assert!(schedule.contains("/stall"), "{schedule}");
    assert_eq!(enumerate(&mut db, &format!(", '{schedule}', stall => '1 min'")), "1");
    assert_eq!(db.one("SELECT result <> owner FROM s.job"), "t");
    db.fails("SELECT detprov.enumerate('w', 'read committed', stall => '-1 s')", "22023");
}

#[test]
fn stamping_the_time_joins_no_components() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t AS SELECT k, 0 AS n, timestamptz '2020-01-01' AS at FROM generate_series(1, 40) AS k;
         SELECT detprov.add_transaction('w', side || k, format('UPDATE t SET n = n + 1, at = now() WHERE k = %s', k))
         FROM generate_series(1, 40) AS k, unnest('{a, b}'::text[]) AS side",
    );
    db.run("CREATE TABLE start AS SELECT clock_timestamp() AS at");
    enumerate(&mut db, "");
    assert_eq!(db.one("SELECT count(DISTINCT component) FROM detprov.transactions('s')"), "40");
    assert_eq!(db.one("SELECT bool_and(t.at > start.at), count(DISTINCT t.at) FROM s.t, start"), "t|80");
    assert_eq!(assumptions(&mut db), ["separate clocks"]);
}

#[test]
fn every_way_of_reading_the_clock_sees_it_move() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (n int, at timestamptz DEFAULT 'now'::text::timestamptz);
         CREATE FUNCTION literal() RETURNS timestamptz LANGUAGE plpgsql AS $$ BEGIN RETURN 'now'::timestamptz; END $$;
         CREATE FUNCTION inlined() RETURNS timestamptz LANGUAGE sql STABLE RETURN CURRENT_TIMESTAMP;
         CREATE FUNCTION inlined_literal() RETURNS timestamptz LANGUAGE sql STABLE AS $$ SELECT timestamptz 'now' $$;
         CREATE FUNCTION nested() RETURNS timestamptz LANGUAGE sql STABLE RETURN inlined_literal();
         CREATE FUNCTION declared() RETURNS timestamptz LANGUAGE plpgsql AS $$
         DECLARE at timestamptz := 'now'; BEGIN RETURN at; END $$;
         CREATE FUNCTION dynamic() RETURNS timestamptz LANGUAGE plpgsql AS $$
         DECLARE at timestamptz; BEGIN EXECUTE format('SELECT %L::date', reverse('yadot')) INTO at; RETURN at; END $$;
         CREATE VIEW clock AS SELECT now() AS at;
         CREATE DOMAIN stamp AS timestamptz DEFAULT CURRENT_TIMESTAMP;
         CREATE TABLE stamped (at stamp);
         CREATE EXTENSION moddatetime;
         CREATE TABLE touched AS SELECT timestamptz '2020-01-01' AS at;
         CREATE TRIGGER touch BEFORE UPDATE ON touched FOR EACH ROW EXECUTE FUNCTION moddatetime(at);
         CREATE PROCEDURE put(at timestamptz) LANGUAGE sql AS 'INSERT INTO t VALUES (1, at)'",
    );
    let readings = [
        "now()",
        "CURRENT_TIMESTAMP",
        "LOCALTIMESTAMP",
        "transaction_timestamp()",
        "statement_timestamp()",
        "clock_timestamp()",
        "timeofday()::timestamptz",
        "'now'",
        "'tomorrow'",
        "CURRENT_DATE",
        "DEFAULT",
        "literal()",
        "inlined()",
        "inlined_literal()",
        "nested()",
        "declared()",
        "dynamic()",
        "(TABLE clock)",
        "lower(tstzrange '[now,)')",
        "(SELECT at FROM jsonb_to_record('{\"at\": \"now\"}') AS (at timestamptz))",
        "(ROW(1, 'now')::t).at",
        "('(1,now)'::t).at",
        "timestamptz '2000-01-01' + age(timestamptz '2000-01-01')",
    ];
    let inserts = readings.map(|reading| format!("INSERT INTO t VALUES (1, {reading})"));
    let others = [
        "CALL put('now')",
        "WITH made AS (INSERT INTO stamped DEFAULT VALUES RETURNING at) INSERT INTO t SELECT 1, at FROM made",
        "WITH made AS (UPDATE touched SET at = NULL RETURNING at) INSERT INTO t SELECT 1, at FROM made",
        "PREPARE p AS INSERT INTO t VALUES (1, $1); EXECUTE p(clock_timestamp())",
        "PREPARE p AS INSERT INTO t VALUES (1, $1); EXECUTE p('now')",
        "PREPARE p AS INSERT INTO t VALUES (1, $1); EXECUTE p(CURRENT_TIMESTAMP)",
    ];
    for statement in inserts.iter().map(String::as_str).chain(others) {
        define(&mut db, &[&format!("SELECT pg_sleep_for('100 days'); {statement}")]);
        assert_eq!(enumerate(&mut db, ""), "1");
        assert_eq!(db.one("SELECT at - now() BETWEEN '96 days' AND '104 days' FROM s.t"), "t", "{statement}");
    }
    assert_eq!(db.one("SELECT clock_timestamp() - now() BETWEEN '0' AND '1 min'"), "t");
}

#[test]
fn a_poll_with_no_deadline_is_an_error() {
    let mut db = Db::create();
    define(
        &mut db,
        &["DO $$ BEGIN LOOP PERFORM pg_sleep(1) FROM generate_series(1, 1000); END LOOP; END $$"],
    );
    let error = db.fails("SELECT detprov.enumerate('w', 'read committed')", "54000");
    assert!(error.hint().unwrap().contains("deadline"), "{error}");
}

#[test]
fn a_wait_under_a_scripts_timeout_can_end_either_way() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (n int); INSERT INTO t VALUES (0);
         CREATE FUNCTION hurried() RETURNS void LANGUAGE sql SET lock_timeout = '5s' AS 'UPDATE t SET n = n + 1'",
    );
    let bump = "UPDATE t SET n = n + 1";
    db.run("SET lock_timeout = '5s'; SET statement_timeout = '1min'");
    let cases: [(&str, &[&str]); 6] = [
        (bump, &[]),
        ("SELECT hurried()", &["b.1|55P03"]),
        (&format!("SET lock_timeout = '5s'; {bump}"), &["b.2|55P03"]),
        (&format!("SET LOCAL lock_timeout = '5s'; {bump}"), &[]),
        (&format!("SET lock_timeout = '5s'; RESET lock_timeout; {bump}"), &[]),
        (&format!("BEGIN; SET LOCAL statement_timeout = '1s'; {bump}"), &["b.1|57014"]),
    ];
    for (script, wanted) in cases {
        define(&mut db, &[bump, script]);
        enumerate(&mut db, "");
        assert_eq!(failures(&mut db), wanted, "{script}");
        assert_eq!(db.one("SELECT count(*) FROM s.t WHERE n = 2"), "1");
        replay_each(&mut db, "", "SELECT (txn, fate, sqlstate)::text FROM detprov.fates('SPACE')");
    }
    define(
        &mut db,
        &[
            "SHOW lock_timeout; SELECT current_setting('statement_timeout'); SET statement_timeout = 900; SELECT pg_sleep(1)",
        ],
    );
    enumerate(&mut db, "");
    assert_eq!(db.rows("SELECT value FROM detprov.results('s'), jsonb_each_text(tuple)"), ["0", "0"]);
    assert_eq!(failures(&mut db), ["a.4|57014"]);
    assert_eq!(
        db.one("SELECT current_setting('lock_timeout'), current_setting('statement_timeout')"),
        "5s|1min"
    );
}

#[test]
fn the_notifications_are_those_that_a_listener_gets() {
    let mut db = Db::create();
    let script = "LISTEN jobs; BEGIN; NOTIFY jobs; SELECT pg_notify('jobs', n::text) FROM unnest('{1, 2, 1}'::int[]) AS n;
                  SAVEPOINT p; NOTIFY jobs, 'undone'; ROLLBACK TO p;
                  DO $$ BEGIN NOTIFY jobs, 'caught'; RAISE 'no'; EXCEPTION WHEN OTHERS THEN NOTIFY jobs, 'it''s \"kept\"'; END $$;
                  COMMIT; BEGIN; NOTIFY jobs, 'rolled back'; ROLLBACK; UNLISTEN *";
    let mut listener = db.connect();
    listener.batch_execute("LISTEN jobs").unwrap();
    define(&mut db, &[script]);
    enumerate(&mut db, "");
    let ours = db.rows("SELECT payload FROM detprov.notifications('s') WHERE channel = 'jobs' ORDER BY payload COLLATE \"C\"");
    db.connect().batch_execute(script).unwrap();
    listener.batch_execute("SELECT").unwrap();
    let mut real: Vec<_> =
        listener.notifications().iter().map(|it| Ok(it.payload().to_owned())).collect().unwrap();
    real.sort();
    assert_eq!((ours.len(), ours), (4, real));
}

#[test]
fn runs_that_differ_only_in_a_notification_are_two_determinations() {
    let mut db = Db::create();
    db.run("CREATE TABLE t (n int)");
    define(
        &mut db,
        &["INSERT INTO t VALUES (1)", "DO $$ BEGIN PERFORM pg_notify('seen', count(*)::text) FROM t; END $$"],
    );
    assert_eq!(enumerate(&mut db, ""), "2");
    assert_eq!(
        db.rows("SELECT txn, payload, ratio(support) FROM detprov.notifications('s') ORDER BY 2"),
        ["b.1|0|0.5", "b.1|1|0.5"]
    );
}

#[test]
fn random_values_go_by_the_seed() {
    let mut db = Db::create();
    db.run("CREATE EXTENSION pgcrypto; CREATE EXTENSION \"uuid-ossp\"; CREATE TABLE t (r float8, more text)");
    let more = "concat(gen_random_uuid(), uuid_generate_v4(), gen_random_bytes(20), crypt('x', gen_salt('md5')), gen_salt('bf', 4))";
    define(&mut db, &[&format!("INSERT INTO t SELECT random(), {more} FROM generate_series(1, 200)")]);
    let mut draw = |seed: u32| {
        enumerate(&mut db, &format!(", seed => {seed}"));
        let spread = "SELECT count(DISTINCT r), count(DISTINCT more), min(r) >= 0 AND max(r) < 1 AND avg(r) BETWEEN 0.4 AND 0.6 FROM s.t";
        assert_eq!(db.one(spread), "200|200|t");
        assert_eq!(assumptions(&mut db), ["random values"]);
        db.one("SELECT md5(string_agg(r || more, '' ORDER BY r)) FROM s.t")
    };
    assert_eq!(draw(1), draw(1));
    assert_ne!(draw(1), draw(2));
}

#[test]
fn a_connection_has_its_own_settings_and_leaves_the_callers_alone() {
    let mut db = Db::create();
    let role = db.create_role();
    db.run("CREATE TABLE log (who text, seen text); GRANT INSERT ON log TO PUBLIC; PREPARE mine AS SELECT 1");
    let note = |who: &str| {
        format!(
            "INSERT INTO public.log VALUES ('{who}', concat_ws(' ', quote_nullable(current_setting('app.who', true)), current_user = '{role}'))"
        )
    };
    let script = format!(
        "{}; BEGIN; SET LOCAL app.who = 'ann'; {}; COMMIT; SET ROLE {role}; SET search_path = nowhere; SET client_min_messages = debug1; {}; DISCARD ALL; {}; TABLE log",
        note("a1"),
        note("a2"),
        note("a3"),
        note("a4")
    );
    define(&mut db, &[&script, &format!("PREPARE mine AS SELECT 2; {}; DEALLOCATE ALL", note("b"))]);
    let state = "SELECT current_user, current_setting('search_path'), current_setting('client_min_messages'), (SELECT array_agg(name) FROM pg_prepared_statements WHERE from_sql)";
    let before = db.one(state);
    for _ in 0..2 {
        enumerate(&mut db, "");
        assert_eq!(
            db.rows("SELECT who, seen FROM s.log ORDER BY 1"),
            ["a1|NULL f", "a2|'ann' f", "a3|'' t", "a4|'' f", "b|NULL f"]
        );
        assert_eq!(db.one(state), before);
    }
}

#[test]
fn a_script_can_set_only_what_its_caller_can() {
    let mut db = Db::create();
    let (role, other) = (db.create_role(), db.create_role());
    db.run(&format!("GRANT CREATE ON DATABASE {} TO {role}", db.name));
    let mut user = db.login(&role);
    for script in
        [&format!("SET ROLE {other}"), "SET session_replication_role = replica", "SHOW data_directory"]
    {
        define(&mut user, &[script]);
        user.fails("SELECT detprov.enumerate('w', 'read committed', 's')", "42501");
    }
}

#[test]
fn a_sessions_default_modes_hold_for_its_later_transactions() {
    let mut db = Db::create();
    db.run("CREATE TABLE t (n int); INSERT INTO t VALUES (0)");
    let bump = "UPDATE t SET n = n + 1";
    let cases: [(&str, &[&str]); 4] = [
        ("SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ;", &["b.2|40001"]),
        ("SET default_transaction_isolation = 'serializable'; BEGIN ISOLATION LEVEL READ COMMITTED;", &[]),
        ("SET default_transaction_isolation TO serializable; RESET ALL;", &[]),
        ("SET default_transaction_read_only = on;", &["b.2|25006"]),
    ];
    for (preamble, wanted) in cases {
        define(&mut db, &[bump, &format!("{preamble} {bump}")]);
        enumerate(&mut db, "");
        assert_eq!(failures(&mut db), wanted, "{preamble}");
    }
}

#[test]
fn initial_rows_keep_their_place_and_their_id() {
    let mut db = Db::create();
    db.run("CREATE TABLE t AS SELECT k FROM generate_series(1, 500) AS k; DELETE FROM t WHERE k < 400 OR k > 400");
    let real = db.one("SELECT ctid, xmin FROM t");
    define(&mut db, &["SELECT ctid, xmin FROM t; UPDATE t SET k = 0 RETURNING ctid, xmin"]);
    enumerate(&mut db, "");
    let ours = db.rows("SELECT tuple ->> 'ctid', tuple ->> 'xmin' FROM detprov.results('s') ORDER BY txn");
    assert_eq!(ours[0], real);
    let (place, id) = ours[1].split_once('|').unwrap();
    assert!(!real.starts_with(place));
    assert_eq!(db.one(&format!("SELECT {id} > txid_current()")), "t");
}

#[test]
fn a_literal_that_a_server_would_freeze_is_refused() {
    let mut db = Db::create();
    define(&mut db, &["PREPARE p AS SELECT timestamptz 'now'; EXECUTE p"]);
    let error = db.fails("SELECT detprov.enumerate('w', 'read committed')", "0A000");
    assert!(error.hint().unwrap().contains("now()"), "{error}");
}

#[test]
fn values_that_a_recheck_draws_again_make_no_anomaly() {
    let mut db = Db::create();
    db.run("CREATE TABLE t (n int, mark text); INSERT INTO t VALUES (0, ''), (10, '')");
    for mark in ["clock_timestamp()", "now()", "statement_timestamp()", "gen_random_uuid()", "random()"] {
        let script = format!("UPDATE t SET n = n + 1, mark = {mark} RETURNING mark");
        define(&mut db, &[&script, &script]);
        for grain in ["statement", "row"] {
            let anomalies = format!(
                "SELECT anomalies FROM detprov.enumerate('w', 'read committed', 's', grain => '{grain}')"
            );
            assert_eq!(db.one(&anomalies), "0", "{mark} at {grain} grain");
        }
    }
}

#[test]
fn a_long_poll_ends_and_at_row_grain_finds_what_comes_meanwhile() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE job (id int);
         CREATE FUNCTION poll() RETURNS int LANGUAGE plpgsql AS $$
         DECLARE deadline timestamptz := clock_timestamp() + interval '5 min'; rounds int := 0;
         BEGIN
             WHILE clock_timestamp() < deadline LOOP
                 IF EXISTS (SELECT FROM job) THEN RETURN rounds; END IF;
                 rounds := rounds + 1;
                 PERFORM pg_sleep(60);
             END LOOP;
             RETURN -1;
         END $$",
    );
    define(&mut db, &["SELECT poll()", "INSERT INTO job VALUES (1)"]);
    for (grain, wanted) in [("statement", "{-1,0}"), ("row", "{-1,0,1,2,3,4}")] {
        enumerate(&mut db, &format!(", grain => '{grain}'"));
        assert_eq!(
            db.one("SELECT array_agg(DISTINCT (tuple ->> 'poll')::int) FROM detprov.results('s')"),
            wanted
        );
    }
}

#[test]
fn only_a_workload_that_can_feel_the_clock_records_its_assumptions() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (id bigint, day date, at timestamptz, ms numeric, doc jsonb, n int);
         INSERT INTO t SELECT extract(epoch FROM now())::bigint + k, '2020-01-01'::date + k, '2020-01-01', 0, NULL, k
         FROM generate_series(1, 2) AS k;
         CREATE FUNCTION is_due(at timestamptz) RETURNS boolean LANGUAGE plpgsql AS $$
         BEGIN RETURN at < clock_timestamp(); END $$",
    );
    let (apart, stall): (&[&str], &[&str]) = (&["separate clocks"], &["no stall"]);
    let cases = [
        ("UPDATE t SET at = now() WHERE n = KEY", apart),
        (
            "UPDATE t SET ms = extract(epoch FROM clock_timestamp()) * 1000 WHERE day = date '2020-01-01' + KEY",
            apart,
        ),
        ("UPDATE t SET doc = jsonb_build_object('at', now()) WHERE id = ID", apart),
        ("UPDATE t SET ms = 1 WHERE n = KEY AND at < '2021-01-01' RETURNING now()", &[]),
        ("UPDATE t SET ms = 1 WHERE n = KEY AND at < now()", stall),
        ("UPDATE t SET ms = 1 WHERE n = KEY AND is_due(at)", stall),
        ("SELECT age(at) > '1 day' FROM t", stall),
        ("WITH clock AS MATERIALIZED (SELECT now()) SELECT at < now FROM t, clock", stall),
        ("SELECT now() - interval '1 h' AS cutoff \\gset\n SELECT FROM t WHERE at < :'cutoff'", stall),
    ];
    for (script, wanted) in cases {
        let scripts = ["1", "2"].map(|key| {
            script.replace("KEY", key).replace("ID", &db.one(&format!("SELECT id FROM t WHERE n = {key}")))
        });
        define(&mut db, &[&scripts[0], &scripts[1]]);
        enumerate(&mut db, "");
        assert_eq!(assumptions(&mut db), wanted, "{script}");
        assert_eq!(
            db.one("SELECT count(DISTINCT component) FROM detprov.transactions('s')"),
            "2",
            "{script}"
        );
    }
}

#[test]
fn a_table_whose_policy_reads_the_clock_is_in_the_space() {
    let mut db = Db::create();
    let role = db.create_role();
    db.run(&format!(
        "CREATE TABLE offer (n int, until timestamptz); INSERT INTO offer VALUES (0, 'infinity'), (5, '2020-01-01');
         ALTER TABLE offer ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON offer USING (until > now() AND current_setting('app.closed', true) IS NULL);
         GRANT ALL ON offer TO {role}; GRANT CREATE ON DATABASE {} TO {role}",
        db.name
    ));
    let mut user = db.login(&role);
    define(&mut user, &["UPDATE offer SET n = n + 1"]);
    enumerate(&mut user, "");
    assert_eq!(user.rows("SELECT n FROM s.offer"), ["1"]);

    db.run("CREATE POLICY later ON offer USING (until < now() - interval '100 years')");
    user.run("SELECT detprov.add_session('w', 'a', 'SELECT pg_sleep(4e9); SELECT n FROM offer')");
    let error = user.fails("SELECT detprov.enumerate('w', 'read committed')", "0A000");
    assert!(error.message().contains("moving the clock ahead"), "{error}");
}

#[test]
fn the_preambles_of_drivers_and_the_commands_of_psql_give_what_a_server_gives() {
    let mut db = Db::create();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 3) AS n");
    let statements = [
        "SET extra_float_digits = 3",
        "SET NAMES 'utf8'",
        "SET SESSION timezone TO 'Asia/Tokyo'",
        "SET intervalstyle = iso_8601",
        "SET standard_conforming_strings = on",
        "SHOW TIME ZONE",
        "SET client_min_messages TO 'warning'",
        "SHOW client_min_messages",
        "SHOW transaction isolation level",
        "SELECT current_schema()",
        "SELECT pg_is_in_recovery()",
        "BEGIN",
        "SET LOCAL application_name = 'web'",
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
        "SELECT current_setting('transaction_isolation')",
        "SET TRANSACTION READ ONLY",
        "SHOW transaction_read_only",
        "COMMIT",
        "BEGIN",
        "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE",
        "COMMIT",
        "SHOW transaction_isolation",
        "DECLARE c CURSOR WITH HOLD FOR TABLE t",
        "FETCH c",
        "FETCH LAST c",
        "FETCH PRIOR c",
        "CLOSE ALL",
        "UNLISTEN *",
        "RESET ALL",
        "SHOW transaction_isolation",
        "SHOW intervalstyle",
    ];
    let mut live = db.connect();
    let mut real = Vec::new();
    for message in statements.iter().flat_map(|statement| live.simple_query(statement).unwrap()) {
        if let postgres::SimpleQueryMessage::Row(row) = message {
            real.extend(row.get(0).map(|value| if value == "f" { "false" } else { value }.to_owned()));
        }
    }
    define(&mut db, &[&format!("\\timing on\n\\echo hello\n{} \\g", statements.join(";\n"))]);
    enumerate(&mut db, "");
    let ours = "SELECT value FROM detprov.results('s'), jsonb_each_text(tuple) ORDER BY split_part(txn, '.', 2)::int, step";
    assert_eq!(db.rows(ours), real);
}

#[test]
fn aset_keeps_the_last_row_and_needs_none() {
    let mut db = Db::create();
    db.run("CREATE TABLE t (n int)");
    define(
        &mut db,
        &[
            "SELECT generate_series(1, 3) AS n \\aset\n SELECT 9 AS n WHERE false \\aset\n INSERT INTO t VALUES (:n)",
        ],
    );
    enumerate(&mut db, "");
    assert_eq!(db.rows("SELECT n FROM s.t"), ["3"]);
}

#[test]
fn a_refusal_says_what_to_write_instead() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (at timestamptz); CREATE TABLE doc (body text);
         CREATE FUNCTION logged(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN RAISE NOTICE ''for %'', current_setting(''app.who''); RETURN n; END';
         CREATE TABLE keyed (n int); CREATE UNIQUE INDEX ON keyed (logged(n));
         CREATE PROCEDURE give_up() LANGUAGE plpgsql AS 'BEGIN ROLLBACK; END'",
    );
    let cases = [
        ("ALTER TABLE t ADD n int", "LOCK TABLE t IN ACCESS EXCLUSIVE MODE"),
        ("CREATE INDEX ON t (at)", "LOCK TABLE t IN SHARE MODE"),
        ("CALL give_up()", "BEGIN and COMMIT around each part"),
        ("SET app.who = 1; INSERT INTO keyed VALUES (1) ON CONFLICT DO NOTHING", "index that"),
        ("COPY t FROM STDIN", "INSERT"),
        (
            "INSERT INTO doc VALUES (repeat('x', 9000)); SELECT FROM doc WHERE pg_column_size(body) < 500",
            "octet_length",
        ),
        ("TABLE pg_locks", "pg_try_advisory_lock"),
    ];
    for (script, wanted) in cases {
        define(&mut db, &[script]);
        let error = db.fails("SELECT detprov.enumerate('w', 'read committed')", "0A000");
        assert!(error.hint().unwrap().contains(wanted), "{error}");
    }
}
