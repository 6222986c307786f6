//! Runs the SQL of a Markdown page or an example through psql, and gives the text that the file should have.
//!
//! A page's `sql` blocks run in order, in one session of a fresh database. A `text` block straight after one
//! is its output. A block marked `sql error` must fail, and one marked `sql skip` is not run.

use std::ops::Range;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use crate::Db;

const MAX_COLUMNS: usize = 120;
const END_OF_BLOCK: &str = "-- end of block --";

/// The root of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is inside the checkout")
}

/// The files under `directory` of the checkout, at any depth, whose names end in `.extension`.
pub fn files_under(directory: impl AsRef<Path>, extension: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(root().join(directory)).into_iter().flatten();
    let found = entries
        .map(|entry| entry.unwrap().path())
        .sorted()
        .flat_map(|path| if path.is_dir() { files_under(path, extension) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

/// A fenced block of SQL.
pub struct Block {
    /// The line of its opening fence, from 1.
    pub line: usize,
    /// What is between the fences.
    pub sql: String,
    must_fail: bool,
    /// The lines of the page that show its output.
    shown: Option<Range<usize>>,
}

/// The blocks of a page that are to be run.
pub fn blocks(page: &str) -> Vec<Block> {
    let lines = page.lines().collect_vec();
    let fences = lines.iter().positions(|line| line.trim_start().starts_with("```"));
    let fenced: Vec<(usize, usize)> = fences.tuples().collect();
    let info = |open: usize| lines[open].trim().trim_start_matches('`');
    let block = |(index, &(open, close)): (usize, &(usize, usize))| {
        let shown = fenced.get(index + 1).filter(|&&(next, _)| {
            info(next) == "text" && lines[close + 1..next].iter().all(|line| line.trim().is_empty())
        });
        matches!(info(open), "sql" | "sql error").then(|| Block {
            line: open + 1,
            sql: lines[open + 1..close].join("\n"),
            must_fail: info(open) == "sql error",
            shown: shown.map(|&(open, close)| open + 1..close),
        })
    };
    fenced.iter().enumerate().filter_map(block).collect()
}

/// The page with each shown output replaced by what psql prints today, or why it does not run.
pub fn run_page(page: &str) -> Result<String, String> {
    let blocks = blocks(page);
    if blocks.is_empty() {
        return Ok(page.to_owned());
    }
    let db = database_for(&blocks.iter().map(|block| &block.sql).join("\n"));
    let script = blocks.iter().format_with("", |block, write| {
        let stop = !block.must_fail;
        write(&format_args!("\\set ON_ERROR_STOP {stop}\n{}\n\\echo {END_OF_BLOCK}\n", block.sql))
    });
    let (Ok(printed) | Err(printed)) = db.psql(&script.to_string());
    let outputs = printed.split(&format!("{END_OF_BLOCK}\n")).map(tidy).collect_vec();
    if let Some(block) = blocks.get(outputs.len() - 1) {
        return Err(format!(
            "the block at line {} failed:\n{}",
            block.line,
            outputs[outputs.len() - 1].join("\n")
        ));
    }

    let mut lines = page.lines().collect_vec();
    for (block, output) in blocks.iter().zip(outputs).rev() {
        if block.must_fail && !output.iter().any(|line| line.starts_with("ERROR:")) {
            return Err(format!("the block at line {} did not fail", block.line));
        }
        let Some(shown) = block.shown.clone() else { continue };
        check_width(&output).map_err(|why| format!("the block at line {}: {why}", block.line))?;
        if tidy(&lines[shown.clone()].join("\n")) != output {
            lines.splice(shown, output);
        }
    }
    Ok(lines.join("\n") + "\n")
}

/// What an example prints, or why it does not run.
pub fn run_example(path: &Path) -> Result<String, String> {
    run_example_in(&database_for(&std::fs::read_to_string(path).unwrap()), path)
}

/// What a file of SQL prints in `db`, or why it does not run.
pub fn run_example_in(db: &Db, path: &Path) -> Result<String, String> {
    let printed = db.psql(&format!("\\i '{}'", path.display()))?;
    // psql starts each message with where it is in the file, which would tie the output to the checkout.
    let place = format!("psql:{}:", path.display());
    let lines = tidy(&printed).into_iter().map(|line| match line.strip_prefix(&place) {
        Some(rest) => rest.split_once(": ").map_or(rest, |(_, message)| message),
        None => line,
    });
    Ok(lines.format("\n").to_string() + "\n")
}

/// A fresh database, with detprov in it unless `sql` sees to that.
fn database_for(sql: &str) -> Db {
    let mut db = Db::create();
    if created_extensions(sql).any(|name| name == "detprov") {
        db.run("DROP EXTENSION detprov");
    }
    db
}

fn created_extensions(sql: &str) -> impl Iterator<Item = &str> {
    sql.lines().filter_map(|line| {
        let rest = line.trim_start().strip_prefix("CREATE EXTENSION ")?;
        rest.trim_start_matches("IF NOT EXISTS ").split([' ', ';']).next()
    })
}

fn tidy(output: &str) -> Vec<&str> {
    output.trim_end().lines().map(str::trim_end).collect()
}

/// A terminal wraps a long message well enough, but not a table.
fn check_width(output: &[&str]) -> Result<(), String> {
    let is_message =
        |line: &str| ["ERROR:", "DETAIL:", "HINT:", "NOTICE:"].iter().any(|tag| line.starts_with(tag));
    match output.iter().find(|line| line.chars().count() > MAX_COLUMNS && !is_message(line)) {
        Some(line) => Err(format!("its output is wider than {MAX_COLUMNS} columns:\n{line}")),
        None => Ok(()),
    }
}
