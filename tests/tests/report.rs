//! The page of `detprov.report`, in Chromium.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use detprov_tests::Db;
use serde_json::{Value, json};

/// Opens a space's page, evaluates `probe` in it, and gives the result. Any error in the page fails the test.
fn in_browser(db: &mut Db, space: &str, probe: &str) -> Value {
    let page = db.one(&format!("SELECT detprov.report('{}')", space.replace('\'', "''")));
    let watch = r#"<script>const errors = []; addEventListener("error", (event) => errors.push(event.message));
        addEventListener("securitypolicyviolation", (event) => errors.push(event.blockedURI));</script>"#;
    let report = format!(
        r#"<script>
        const shown = (selector) => [...document.querySelectorAll(selector)].filter((it) => it.checkVisibility());
        const texts = (selector) => shown(selector).map((it) => it.textContent);
        const click = (selector, text) => shown(selector).find((it) => it.textContent.includes(text)).click();
        const result = (() => {{ {probe} }})();
        setTimeout(() => (document.title = "RESULT" + encodeURIComponent(JSON.stringify([errors, result]))));
        </script>"#
    );
    let folder = std::env::temp_dir().join(format!("detprov-report-{}", db.name));
    std::fs::create_dir_all(&folder).unwrap();
    let file = folder.join("report.html");
    std::fs::write(&file, page.replacen("</head>", &format!("{watch}</head>"), 1) + &report).unwrap();
    // Chromium does not start as root with its sandbox.
    let is_root = file.metadata().unwrap().uid() == 0;
    let output = Command::new("chromium")
        .args(["--headless", "--disable-gpu", "--no-first-run"])
        .args(["--disable-background-networking", "--disable-component-update", "--disable-sync"])
        .args(is_root.then_some("--no-sandbox"))
        .args(["--virtual-time-budget=2000", "--dump-dom", &format!("--user-data-dir={}", folder.display())])
        .arg(&file)
        .output()
        .expect("chromium is installed");
    std::fs::remove_dir_all(&folder).unwrap();
    let dom = String::from_utf8(output.stdout).unwrap();
    let encoded =
        dom.split_once("<title>RESULT").and_then(|(_, rest)| rest.split_once('<')).expect("the probe ran").0;
    let mut pieces = encoded.split('%');
    let mut bytes = pieces.next().unwrap().as_bytes().to_vec();
    for piece in pieces {
        bytes.push(u8::from_str_radix(&piece[..2], 16).unwrap());
        bytes.extend(piece[2..].bytes());
    }
    let (errors, result): (Vec<String>, Value) = serde_json::from_slice(&bytes).unwrap();
    assert_eq!(errors, [""; 0]);
    result
}

#[test]
fn choosing_a_tuple_lights_its_support_and_a_determination_shows_its_timeline() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t AS SELECT 'nobody' AS writer;
         SELECT detprov.add_transaction('w', name, format('UPDATE t SET writer = %L', name)) FROM unnest('{ann, bob}'::text[]) name;
         SELECT detprov.enumerate('w', 'repeatable read', 'open');
         SELECT detprov.enumerate('w', 'repeatable read', 'fixed', schedule => '{ann, bob, ann, bob}')",
    );
    let probe = r##"click(".tuples tr", "bob");
        const lit = texts("#trie .leaf[data-mark=y] small");
        const struck = texts(".tuples .absent td:first-child")[0];
        click(".tuples tr", "bob");
        return [lit, struck, shown(".detail").length, shown("#trie [data-mark=y]").length];"##;
    let ids = db.rows("SELECT '#' || members(support) FROM open.t WHERE writer = 'bob'");
    assert_eq!(in_browser(&mut db, "open", probe), json!([ids, "ann", 1, 0]));

    let probe = r#"const column = (selector) => shown(selector).map((cell) => cell.cellIndex);
        return [texts(".timeline th"), column(".waits"), column(".committed"), column(".aborted"), texts(".timeline").join().includes("40001")];"#;
    assert_eq!(in_browser(&mut db, "fixed", probe), json!([["ann", "bob"], [1], [0], [1], true]));
}

#[test]
fn an_anomaly_is_drawn_and_lights_its_determinations() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE doctor AS SELECT unnest('{ann, bob}'::text[]) AS name, true AS on_call;
         SELECT detprov.add_transaction('w', name, format(
             'SELECT count(*) FROM doctor WHERE on_call; UPDATE doctor SET on_call = false WHERE name = %L', name)) FROM doctor;
         SELECT detprov.enumerate('w', 'repeatable read', 's')",
    );
    let probe = r##"click(".anomaly", "write skew");
        return [texts(".anomaly svg text").sort(), texts("#trie .leaf[data-mark=y] em"), texts("#trie .leaf").length];"##;
    assert_eq!(in_browser(&mut db, "s", probe), json!([["ann", "bob", "rw", "rw"], ["write skew"], 3]));
}

#[test]
fn names_and_values_stay_text() {
    let mut db = Db::create();
    let name = "</script><img src=x onerror=alert(1)>\"'\n&amp;é";
    let (literal, identifier) = (format!("$n${name}$n$"), format!("\"{}\"", name.replace('"', "\"\"")));
    db.run(&format!(
        "CREATE TABLE {identifier} ({identifier} text);
         SELECT detprov.add_transaction('w', {literal}, $s$SELECT count(*) FROM {identifier}; INSERT INTO {identifier} VALUES ({literal})$s$);
         SELECT detprov.add_transaction('w', 'b', $s$INSERT INTO {identifier} SELECT count(*) FROM {identifier}$s$);
         SELECT detprov.enumerate('w', 'repeatable read', {literal})"
    ));
    let probe = format!(
        r##"const name = decodeURIComponent("{}");
        click(".tuples tbody tr", name);
        const places = ["h1", "h2", ".tuples th", ".tuples td", "#trie li", ".timeline th", ".timeline code", "#caption", ".anomaly code"];
        return [places.filter((place) => !texts(place).join().includes(name)), document.querySelectorAll("img, link, [src], [href]").length];"##,
        name.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>()
    );
    assert_eq!(in_browser(&mut db, name, &probe), json!([[], 0]));
}

#[test]
fn a_huge_space_is_summarised() {
    let mut db = Db::create();
    db.run(
        "SELECT detprov.create_space('s', $$
             SELECT i, ARRAY[side || i] FROM generate_series(1, 1000) i, unnest('{x, y}'::text[]) side ORDER BY i, side$$);
         SELECT detprov.add_relation('s', 'heads', $$
             SELECT i, detprov.chosen('s', 'x' || i) AS support FROM generate_series(1, 1000) i$$)",
    );
    assert!(db.one("SELECT detprov.report('s')").len() < 100_000);
    let probe = r##"click(".tuples tbody tr", "3");
        return [texts("header p")[0].split(" ")[0], texts("#trie [data-mark=y]"), texts("#trie [data-mark=n]"), texts(".gap"), texts(".more")[0]];"##;
    let expected = json!(["2^1000", ["x3"], ["y3"], ["975 more components"], "and 900 more tuples"]);
    assert_eq!(in_browser(&mut db, "s", probe), expected);
}
