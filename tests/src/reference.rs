//! Keeps `docs/reference.md` in step with the catalog.
//!
//! Each function, view and setting has a `###` heading there, with an example under it. The list that follows the
//! heading is written from the catalog.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::Db;
use crate::pages::blocks;

/// The objects that `CREATE EXTENSION` made.
pub const MEMBERS: &str = "
    SELECT classid, objid FROM pg_depend
     WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'detprov')";

/// Each name that a user types, with a line for each thing of that name.
fn entries() -> BTreeMap<String, Vec<String>> {
    let sql = format!(
        r"WITH member AS ({MEMBERS})
          SELECT oid::regproc::text,
                 format('(%s)` → `%s`: %s', regexp_replace(pg_get_function_arguments(oid), '::[\w ]+(\[\])?', '', 'g'),
                        pg_get_function_result(oid), obj_description(oid, 'pg_proc'))
            FROM pg_proc p JOIN member ON (classid, objid) = (p.tableoid, p.oid)
           WHERE proname !~ '^_'
             AND NOT EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid) = (p.tableoid, p.oid)
                                AND classid = ANY ('{{pg_type, pg_operator, pg_cast, pg_amproc}}'::regclass[]))
          UNION ALL
          SELECT oid::regclass::text,
                 format('`, a view of `(%s)`: %s',
                        (SELECT string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum)
                           FROM pg_attribute WHERE attrelid = c.oid),
                        obj_description(oid, 'pg_class'))
            FROM pg_class c JOIN member ON (classid, objid) = (c.tableoid, c.oid)
           WHERE relkind = 'v' AND relname !~ '^_'
          UNION ALL
          SELECT name, format('`, a setting, `%s` by default: %s %s', current_setting(name), short_desc, extra_desc)
            FROM pg_settings WHERE name LIKE 'detprov.%'"
    );
    let mut db = Db::create();
    db.run("LOAD 'detprov'");
    let mut entries = BTreeMap::<_, Vec<_>>::new();
    for row in db.rows(&sql).iter().sorted() {
        let (name, rest) = row.split_once('|').unwrap();
        // regproc qualifies an overloaded name even if it is on the path.
        let name = name.trim_start_matches("public.").replace('"', "");
        entries.entry(name.clone()).or_default().push(format!("- `{name}{}", rest.trim_end()));
    }
    entries
}

/// The page with today's list under each heading, or what it lacks.
pub fn with_signatures(page: &str) -> Result<String, String> {
    let mut entries = entries();
    let mut sections = page.split("\n### ");
    let mut rewritten = sections.next().unwrap_or_default().to_owned();
    for section in sections {
        let (name, body) = section.split_once('\n').unwrap_or((section, ""));
        let list = entries.remove(name).ok_or(format!("there is nothing called {name}"))?;
        if !blocks(body).iter().any(|block| block.sql.contains(name)) {
            return Err(format!("{name} has no example"));
        }
        let rest = body.split('\n').skip_while(|line| line.is_empty() || line.starts_with("- `")).join("\n");
        rewritten += &format!("\n### {name}\n\n{}\n\n{rest}", list.join("\n"));
    }
    if entries.is_empty() {
        Ok(rewritten)
    } else {
        Err(format!("there is no entry for {}", entries.keys().join(", ")))
    }
}
