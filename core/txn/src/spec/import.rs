//! Turns a spec's sessions into scripts.

use std::collections::HashMap;
use std::fmt::Write;

use detprov_algebra::{Error, ErrorKind, Result};
use itertools::Itertools;
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::schedule::AGAIN;
use super::{Block, Permutation, Session, Spec};
use crate::script::control::{Control, LEVELS, Modes, classify};
use crate::script::lex::{self, Kind, Token};
use crate::script::{Mode, Script, SqlLevel, StepKind, syntax};

/// A permutation can repeat a large step many times.
const MOST_BYTES: usize = 64 << 20;

/// Settings that steer the tester, its output or the planner, and no outcome that detprov models.
const IGNORED_SETTINGS: [&str; 9] = [
    "application_name",
    "client_min_messages",
    "deadlock_timeout",
    "enable_bitmapscan",
    "enable_indexonlyscan",
    "enable_indexscan",
    "enable_seqscan",
    "jit",
    "synchronous_commit",
];

/// A spec as a workload.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Import {
    /// The SQL that makes its tables.
    pub setup: String,
    /// Its sessions.
    pub sessions: Vec<ImportedSession>,
    /// Where the workload and the spec differ.
    pub notices: Vec<String>,
}

/// The arguments of `add_session`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ImportedSession {
    /// The session's name.
    pub name: String,
    /// Its setup, steps and teardown.
    pub script: String,
    /// The step of each unit, empty in the setup and the teardown; then the steps that have no unit.
    pub step_names: Vec<String>,
}

/// Imports the steps of one permutation, counted from 1, or else those that every permutation runs.
pub fn import(spec: &Spec, permutation: Option<i32>) -> Result<Import> {
    let mut import = Import::default();
    for block in &spec.setup {
        let tokens = lex::tokens(&block.sql, block.line)?;
        let Some(last) = tokens.iter().rposition(|token| token.kind != Kind::Blank) else { continue };
        import.setup += text(&tokens[..=last]).trim_start();
        import.setup += if tokens[last].is(";") { "\n" } else { ";\n" };
    }
    let owners: FxHashMap<_, _> = (spec.sessions.iter().enumerate())
        .flat_map(|(index, session)| session.steps.keys().map(move |step| (step, index)))
        .collect();
    let orders = |permutation| order_in_each_session(permutation, &owners);
    let chosen = match permutation {
        Some(number) => Some(orders(numbered(spec, number)?)),
        None => spec.permutations.iter().map(orders).all_equal_value().ok(),
    };
    if chosen.is_none() && !spec.permutations.is_empty() {
        import.notices.push(
            "the permutations run different steps, so each session has all of its own: \
             give import_spec a permutation's number to import that one"
                .to_owned(),
        );
    }
    let mut room = MOST_BYTES;
    for (index, session) in spec.sessions.iter().enumerate() {
        let steps = match &chosen {
            Some(orders) => orders.get(&index).cloned().unwrap_or_default(),
            None => session.steps.keys().collect(),
        };
        let imported = import_session(session, &steps, &mut import.notices, &mut room)?;
        import.sessions.extend((!imported.step_names.is_empty()).then_some(imported));
    }
    Ok(import)
}

fn numbered(spec: &Spec, number: i32) -> Result<&Permutation> {
    let index = usize::try_from(number).ok().and_then(|number| number.checked_sub(1));
    index.and_then(|index| spec.permutations.get(index)).ok_or_else(|| {
        Error::new(ErrorKind::InvalidParameter, format!("the spec has no permutation {number}"))
            .detail(format!("It has {}, numbered from 1.", spec.permutations.len()))
    })
}

fn order_in_each_session<'a>(
    permutation: &'a Permutation,
    owners: &FxHashMap<&String, usize>,
) -> HashMap<usize, Vec<&'a String>> {
    permutation.steps.iter().into_group_map_by(|step| owners[step])
}

fn import_session(
    session: &Session,
    steps: &[&String],
    notices: &mut Vec<String>,
    room: &mut usize,
) -> Result<ImportedSession> {
    let mut writer = Writer::default();
    writer.block("", &session.setup)?;
    if !writer.units.is_empty() {
        notices.push(format!(
            "the statements in the setup of session \"{}\" run first only under a schedule of step names",
            session.name
        ));
    }
    let advice = writer.search_path.take().map(|sql| format!("run this before you enumerate: {sql}"));
    notices.extend(advice.filter(|advice| !notices.contains(advice)));
    let mut idle = Vec::new();
    for &step in steps {
        let (block, before) = (&session.steps[step], writer.units.len());
        *room = (room.checked_sub(block.sql.len())).ok_or_else(|| {
            Error::new(ErrorKind::Limit, format!("the steps come to more than {} MB", MOST_BYTES >> 20))
        })?;
        let is_repeat = writer.units.last() == Some(step);
        writer.block(&if is_repeat { format!("{step}{AGAIN}") } else { step.clone() }, block)?;
        idle.extend((writer.units.len() == before).then(|| step.clone()));
    }
    writer.block("", &session.teardown)?;
    if writer.open {
        notices.push(format!("session \"{}\" leaves a transaction open, which will commit", session.name));
        writer.end("", "COMMIT");
    }
    Script::parse(&writer.script, Mode::Session).map_err(|error| {
        let message = error.message.split_once(": ").map_or(&*error.message, |(_, message)| message);
        Error { message: format!("session \"{}\": {message}", session.name).into(), ..error.clone() }
    })?;
    writer.units.extend(idle.into_iter().unique());
    Ok(ImportedSession { name: session.name.clone(), script: writer.script, step_names: writer.units })
}

/// One session's script so far.
#[derive(Default)]
struct Writer {
    script: String,
    /// The step of each unit.
    units: Vec<String>,
    open: bool,
    /// The session's `default_transaction_isolation`.
    level: Option<SqlLevel>,
    /// The statement of its setup that sets `search_path`, which a script cannot.
    search_path: Option<String>,
}

impl Writer {
    fn block(&mut self, step: &str, block: &Block) -> Result<()> {
        let tokens = lex::tokens(&block.sql, block.line)?;
        if let Some(backslash) = tokens.iter().find(|token| token.is("\\")) {
            return Err(syntax(backslash.line, "syntax error at or near \"\\\""));
        }
        let statements =
            tokens.split(|token| token.is(";")).map(trim).filter(|tokens| !tokens.is_empty()).collect_vec();
        // The statements of one block that are outside BEGIN are one transaction.
        let mut implicit = false;
        for tokens in &statements {
            let (line, sql) = (tokens[0].line, text(tokens));
            match setting(tokens) {
                Some(Setting::Level(level)) if !self.open || step.is_empty() => self.level = Some(level),
                Some(Setting::SearchPath) if step.is_empty() => self.search_path = Some(sql),
                Some(Setting::Ignored) => {}
                _ => match classify(tokens, line)? {
                    // A server only warns of these two.
                    Control::Begin(modes) if self.open && modes == Modes::default() => implicit = false,
                    Control::End { .. } if !self.open => {}
                    Control::Begin(modes) => self.begin(step, &sql, modes.level.is_some()),
                    Control::End { .. } => {
                        self.end(step, &sql);
                        implicit = false;
                    }
                    Control::SetTransaction(_) => self.line(step, &sql),
                    Control::Step(kind) => {
                        let alone = statements.len() == 1 && self.level.is_none();
                        if !self.open && !alone && kind == StepKind::Sql {
                            self.begin(step, "BEGIN", false);
                            implicit = true;
                        }
                        self.line(step, &sql);
                        self.units
                            .extend(std::iter::repeat_n(step.to_owned(), if self.open { 1 } else { 2 }));
                    }
                },
            }
        }
        if implicit {
            self.end(step, "COMMIT");
        }
        Ok(())
    }

    fn line(&mut self, step: &str, sql: &str) {
        let _ = match step {
            "" => writeln!(self.script, "{sql};"),
            _ => writeln!(self.script, "{sql}; -- {}", step.replace(lex::is_newline, " ")),
        };
    }

    fn begin(&mut self, step: &str, sql: &str, has_level: bool) {
        self.open = true;
        match self.level.filter(|_| !has_level) {
            Some(level) => self.line(step, &format!("{sql} ISOLATION LEVEL {}", level.name().to_uppercase())),
            None => self.line(step, sql),
        }
    }

    fn end(&mut self, step: &str, sql: &str) {
        self.open = false;
        self.line(step, sql);
        self.units.push(step.to_owned());
    }
}

/// A `SET` that does not become a step.
enum Setting {
    Level(SqlLevel),
    SearchPath,
    Ignored,
}

fn setting(tokens: &[Token]) -> Option<Setting> {
    if !tokens[0].is("set") && !tokens[0].is("reset") {
        return None;
    }
    let words =
        tokens[1..].iter().filter(|token| token.kind != Kind::Blank && !token.is("to") && !token.is("="));
    let words = words.map(|token| token.text.trim_matches(['\'', '"']).to_ascii_lowercase()).join(" ");
    let words = words.trim_start_matches("session ");
    if IGNORED_SETTINGS.contains(&words.trim_start_matches("local ").split(' ').next()?) {
        return Some(Setting::Ignored);
    }
    if words.starts_with("search_path ") {
        return Some(Setting::SearchPath);
    }
    let level = (words.strip_prefix("default_transaction_isolation "))
        .or_else(|| words.strip_prefix("characteristics as transaction isolation level "))?;
    LEVELS.into_iter().find(|known| known.name() == level).map(Setting::Level)
}

fn trim<'a, 't>(tokens: &'a [Token<'t>]) -> &'a [Token<'t>] {
    let is_code = |token: &Token| token.kind != Kind::Blank;
    match (tokens.iter().position(is_code), tokens.iter().rposition(is_code)) {
        (Some(first), Some(last)) => &tokens[first..=last],
        _ => &[],
    }
}

fn text(tokens: &[Token]) -> String {
    tokens.iter().map(|token| token.text).collect()
}
