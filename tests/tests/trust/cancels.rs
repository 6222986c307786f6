//! Every function that can run for long stops within 100 ms of a cancel, and leaves its connection usable.

use std::thread;
use std::time::Duration;

use detprov_tests::Db;

use crate::hard::{self, Backend};

const PROMPTLY: Duration = Duration::from_millis(100);

/// Near a gigabyte, the C library's allocator has pauses of up to this. Memory grows most in them, so a cancel that
/// waits for growth tends to come in one.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Cancels each query in turn, once it is well into its work.
fn each_stops_promptly(setup: &str, queries: &[&str]) {
    each_stops_holding(0, PROMPTLY, setup, queries);
}

/// The same, once it also holds that much memory, which the idle connection must then give back.
fn each_stops_holding(megabytes: u64, allowed: Duration, setup: &str, queries: &[&str]) {
    let mut admin = Db::create();
    admin.run(setup);
    let spaces = "SELECT space, determinations FROM detprov.spaces ORDER BY 1";
    let before = admin.rows(spaces);
    let mut db = admin.login("postgres");
    // No limit may end a query before its cancel comes, however fast the machine.
    db.run("SET detprov.max_states = 1000000000");
    let backend = Backend::of(&mut db);

    let mut faults = Vec::new();
    for sql in queries {
        let ((outcome, answered_at), cancelled_at) = thread::scope(|scope| {
            // The time is read at once, because an idle backend goes on to free its memory.
            let work = scope.spawn(|| (db.try_rows(sql), backend.processor_time()));
            backend.wait_for_work(hard::A_WHILE, || work.is_finished());
            hard::wait_until("it has grown", || work.is_finished() || backend.megabytes() >= megabytes);
            admin.run(&format!("SELECT pg_cancel_backend({})", backend.pid));
            let cancelled_at = backend.processor_time();
            (work.join().unwrap(), cancelled_at)
        });
        let took = answered_at.saturating_sub(cancelled_at);
        match outcome {
            Err(error) if error.code().code() == "57014" && took < allowed => {}
            Err(error) if error.code().code() == "57014" => {
                faults.push(format!("{sql}\nwent on for {took:?}"))
            }
            Err(error) => faults.push(format!("{sql}\nfailed: {error}")),
            Ok(_) => faults.push(format!("{sql}\nwas not stopped, and ended {took:?} after the cancel")),
        }
        hard::wait_until("the memory is free", || {
            // Signals to the idle connection must not stop it from freeing.
            admin.run(&format!("SELECT pg_cancel_backend({}) FROM generate_series(1, 100)", backend.pid));
            megabytes == 0 || backend.megabytes() < megabytes / 4
        });
        // A cancel that came after the end would hit the next statement.
        let _ = db.try_rows("SELECT");
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n\n"));
    assert_eq!(db.rows(spaces), before);
}

#[test]
fn enumerations() {
    let setup = format!(
        "{};
         SELECT detprov.add_transaction('slow', 'a', 'SELECT count(*) FROM queue, generate_series(1, 3000) a,
                                                      generate_series(1, 3000) b, generate_series(1, 3000) c');
         SELECT detprov.add_transaction('stubborn', 'a', 'SELECT spin()');
         CREATE FUNCTION spin() RETURNS void LANGUAGE plpgsql AS $$
         BEGIN LOOP BEGIN PERFORM FROM queue; EXCEPTION WHEN OTHERS THEN NULL; END; END LOOP; END $$;
         CREATE TABLE big AS SELECT i FROM generate_series(1, 1000000) i;
         SELECT detprov.add_transaction('wide', 't' || t, 'UPDATE big SET i = i * 2 + ' || t) FROM generate_series(1, 2) t",
        hard::RACE
    );
    each_stops_promptly(
        &setup,
        &[
            "SELECT detprov.enumerate('crowd', 'read committed')",
            "SELECT detprov.enumerate('crowd', 'serializable', grain => 'row')",
            "SELECT detprov.enumerate('crowd', 'SER')",
            "SELECT detprov.enumerate('slow', 'read committed')",
            "SELECT detprov.enumerate('stubborn', 'read committed')",
            "SELECT detprov.enumerate('wide', 'read committed')",
            "SELECT detprov.safe_levels('crowd')",
        ],
    );
}

#[test]
fn work_that_holds_much_memory() {
    each_stops_holding(
        400,
        PROMPTLY,
        &format!("{}; {}", hard::RACE, hard::COINS),
        &[
            "SELECT detprov.enumerate('crowd', 'serializable')",
            "SELECT product(kprov) FROM pair",
            "SELECT detprov.create_view('coins', 'v', 'SELECT true FROM heads a, heads b, heads c, heads d')",
        ],
    );
}

#[test]
fn an_aggregate_with_millions_of_states() {
    each_stops_holding(
        800,
        LONGEST_PAUSE,
        hard::COINS,
        &["SELECT detprov.create_view('coins', 'v', 'SELECT array_agg(i) FROM heads')"],
    );
}

#[test]
fn programs() {
    let pigeons = "p(1..14). h(1..13). 1 { in(P, H) : h(H) } 1 :- p(P). :- in(P, H), in(Q, H), P < Q.";
    let join = "n(1..1000). p :- n(A), n(B), n(C), n(D), A * B + C * D < 0.";
    let models = "n(1..60). 30 { in(X) : n(X) } 30.";
    let queries = [hard::ENDLESS, pigeons, join, models]
        .map(|program| format!("SELECT detprov.solve('s', '{program}')"));
    each_stops_promptly("", &queries.each_ref().map(String::as_str));
}

#[test]
fn the_algebra() {
    each_stops_promptly(
        hard::COINS,
        &[
            "SELECT support_union(support) FROM coins.far",
            "SELECT support_intersect(~support) FROM coins.far",
            "SELECT sum(kprov)::support FROM coins.far",
            "SELECT product(kprov) FROM pair",
            "SELECT count(*) FROM (SELECT members(detprov.everything('coins'))) ids",
            "SELECT count(*) FROM (SELECT detprov.determinations('coins')) ids",
        ],
    );
}

#[test]
fn queries_and_spaces_of_the_users_own() {
    each_stops_promptly(
        hard::COINS,
        &[
            "SELECT detprov.holds('coins', 'SELECT EXISTS (TABLE far)')",
            "SELECT detprov.holds('coins', 'SELECT sum(i * i) % 7 = 0 FROM heads')",
            "SELECT detprov.create_view('coins', 'v', 'SELECT true FROM heads a, heads b, heads c, heads d')",
            "SELECT detprov.create_view('coins', 'v', 'SELECT array_agg(i) FROM heads')",
            "SELECT detprov.create_space('s', $$SELECT 'c' AS component, ARRAY['d' || generate_series(1, 1e8)] AS path$$)",
            "SELECT detprov.add_relation('coins', 'r', $$SELECT generate_series(1, 1e8), support FROM coins.heads$$)",
        ],
    );
}

#[test]
fn explanations() {
    let setup = format!(
        "{}; CREATE TABLE tangle AS SELECT support_union(support) AS support FROM coins.far WHERE i <= 13",
        hard::COINS
    );
    each_stops_promptly(
        &setup,
        &[
            "SELECT responsibility(support, 1, epsilon => 0.001) FROM tangle",
            "SELECT responsibility(support, id) FROM tangle, generate_series(1, 10000) id",
            "SELECT advice(support) FROM tangle, generate_series(1, 10000)",
            "SELECT certificate(support, id) FROM tangle, generate_series(1, 10000) id",
            "SELECT explain_support(support) FROM tangle, generate_series(1, 10000)",
        ],
    );
}
