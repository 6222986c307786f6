//! Specs as isolationtester reads them, and permutations as schedules.

use detprov_algebra::Result;
use detprov_txn::script::{Mode, Script};
use detprov_txn::spec::{Import, NamedSession, Spec, import, resolve_schedule};

const SPEC: &str = r#"
# A comment { with braces }
setup { CREATE TABLE t (k int) -- no semicolon
}
setup { INSERT INTO t VALUES (1); }
teardown { DROP TABLE t; }

session one
setup { SET deadlock_timeout = '1s'; BEGIN ISOLATION LEVEL REPEATABLE READ; }
step r1 { SELECT ';' FROM t; }
step "w ""1" { UPDATE t SET k = 2; SELECT 1 }
step c1 { COMMIT; }

session "two"
step b2 { BEGIN; }
step w2 { DELETE FROM t; }
step c2 { COMMIT; }
step auto { SELECT 2; }
step both { SELECT 3; SELECT 4; }
"#;

fn imported(text: &str, permutation: Option<i32>) -> Result<Import> {
    import(&Spec::parse(text)?, permutation)
}

fn resolve(import: &Import, schedule: &str) -> Result<String> {
    let scripts: Vec<_> =
        import.sessions.iter().map(|s| Script::parse(&s.script, Mode::Session).unwrap()).collect();
    let sessions: Vec<_> = (import.sessions.iter().zip(&scripts))
        .map(|(session, script)| NamedSession {
            name: &session.name,
            script,
            step_names: &session.step_names,
        })
        .collect();
    let schedule: Vec<_> = schedule.split(',').map(str::to_owned).collect();
    Ok(resolve_schedule(&sessions, &schedule)?.join(" "))
}

#[test]
fn a_spec_becomes_its_setup_and_sessions() {
    let import = imported(SPEC, None).unwrap();
    assert_eq!(import.setup, "CREATE TABLE t (k int);\nINSERT INTO t VALUES (1);\n");
    assert_eq!(import.sessions[0].step_names, ["r1", "w \"1", "w \"1", "c1"]);
    assert_eq!(import.sessions[1].step_names, ["w2", "c2", "auto", "auto", "both", "both", "both", "b2"]);
    assert!(
        import.sessions[1]
            .script
            .ends_with("BEGIN; -- both\nSELECT 3; -- both\nSELECT 4; -- both\nCOMMIT; -- both\n")
    );
    assert!(import.notices.is_empty());
}

#[test]
fn a_saved_spec_is_the_same_as_a_clean_one() {
    let saved =
        format!("\u{feff}{}", SPEC.replace("step ", "STEP ").replace("; }", ";; };").replace('\n', "\r\n"));
    let scripts =
        |text| imported(text, None).unwrap().sessions.into_iter().map(|s| s.script).collect::<Vec<_>>();
    assert_eq!(scripts(&saved), scripts(SPEC));
}

#[test]
fn a_step_stands_for_all_of_its_units() {
    let import = imported(SPEC, None).unwrap();
    assert_eq!(
        resolve(&import, "b2,r1,w2,w \"1,c2,auto,c1,both").unwrap(),
        "one.1 two.1 one.1 one.1 two.1 two.2 two.2 one.1 two.3 two.3 two.3"
    );
    assert_eq!(resolve(&import, "one,two.1").unwrap(), "one two.1");
    assert_eq!(&*resolve(&import, "c1").unwrap_err().message, "step \"c1\" is out of order in the schedule");
    assert_eq!(&*resolve(&import, "r1").unwrap_err().message, "the schedule leaves out step \"w \"1\"");
}

#[test]
fn setups_run_first_and_teardowns_last() {
    let spec = "session a setup { BEGIN; SELECT 0 } step a1 { SELECT 1 } teardown { ABORT }
                session b setup { SET default_transaction_isolation TO 'serializable' } step b1 { SELECT 2 }";
    let import = imported(spec, None).unwrap();
    assert_eq!(resolve(&import, "b1,a1").unwrap(), "a.1 b.1 b.1 a.1 a.1");
    assert!(import.sessions[1].script.starts_with("BEGIN ISOLATION LEVEL SERIALIZABLE;"));
    assert_eq!(import.notices.len(), 1);
}

#[test]
fn one_permutation_picks_its_own_steps() {
    let spec = "session a setup { BEGIN } step w { SELECT 1 } step yes { COMMIT } step no { ROLLBACK }
                session b step x { SELECT 2 }
                permutation w(*) x(w, yes notices 2) yes
                permutation w no";
    assert_eq!(imported(spec, None).unwrap().notices.len(), 1);
    let second = imported(spec, Some(2)).unwrap();
    assert_eq!(second.sessions.len(), 1);
    assert_eq!(second.sessions[0].script, "BEGIN;\nSELECT 1; -- w\nROLLBACK; -- no\n");
    assert_eq!(imported(spec, Some(3)).unwrap_err().kind.sqlstate(), "22023");
}

#[test]
fn mistakes_are_refused_with_their_line() {
    for (spec, message) in [
        ("", "line 1: expected session, but found the end of the spec"),
        ("session a\nsession b", "line 2: expected step, but found \"session\""),
        ("session a step x { SELECT", "line 1: unterminated SQL block"),
        ("session a step x {\nSELECT '{}' }", "line 2: unterminated quoted string"),
        ("session a step x {}\nstep x {}", "line 2: duplicate step \"x\""),
        ("session a step x {}\npermutation y", "line 2: step \"y\" does not exist"),
        (
            "session a step x {}\npermutation x(",
            "line 2: expected * or the name of a step, but found the end of the spec",
        ),
        ("session a step x {}\nstpe", "line 2: expected a step, session or permutation, but found \"stpe\""),
        ("session a\nstep x { SELECT 1 \\gset }", "line 2: syntax error at or near \"\\\""),
        (
            "session a\nstep x { COMMIT PREPARED 'x' }",
            "line 2: two-phase commit (PREPARE TRANSACTION) is not supported",
        ),
        ("session a step x { SAVEPOINT s }", "session \"a\": savepoint outside a transaction"),
    ] {
        assert_eq!(&*imported(spec, None).unwrap_err().message, message);
    }
}

#[test]
fn every_part_of_a_spec_is_imported_or_refused() {
    let cuts: Vec<_> = SPEC.char_indices().map(|(at, _)| at).collect();
    let mut accepted = 0;
    for (&start, &end) in cuts.iter().flat_map(|start| {
        cuts.iter().filter(move |end| *end > start).step_by(23).map(move |end| (start, end))
    }) {
        let Ok(import) = imported(&format!("{}{}", &SPEC[..start], &SPEC[end..]), None) else { continue };
        accepted += 1;
        for session in import.sessions {
            let units = Script::parse(&session.script, Mode::Session).unwrap().units();
            assert!(
                (units.len()..=units.len() + 3).contains(&session.step_names.len()),
                "{}",
                session.script
            );
        }
    }
    assert!(accepted > 100);
}

#[test]
fn a_step_can_come_straight_after_itself() {
    let spec = format!("{SPEC} permutation b2 w2 r1 w2 c1 w2 c2");
    let import = imported(&spec, Some(1)).unwrap();
    assert_eq!(import.sessions[1].script.matches("DELETE").count(), 3);
    assert_eq!(resolve(&import, "b2,w2,r1,w2,c1,w2,c2").unwrap(), "two.1 one.1 two.1 one.1 two.1 two.1");
}
