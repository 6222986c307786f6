//! Cuts what a client sent into statements, and says what each is to a workload.

use detprov_algebra::{Error, ErrorKind, Result};
use itertools::Itertools;

use super::{Options, head, malformed, parameters, pattern};
use crate::script::lex::{self, Kind, Token};

/// What a statement is to a workload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Begin,
    End {
        commit: bool,
    },
    /// It reads or writes the application's data, or takes its locks.
    Work,
    /// It matters only in a transaction that has work: a savepoint, a local setting, a look at the catalogs.
    Aside,
    /// It changes the connection for later transactions.
    Setting,
    /// The `PREPARE` of this name, which lasts as a setting does.
    Prepare(String),
    /// The `DEALLOCATE` of this name.
    Deallocate(String),
    /// `DISCARD ALL` or `RESET ALL`, with which a pool hands a connection on.
    Reset,
    /// It gives `application_name` this value.
    Naming(String),
    /// It changes the schema, as a migration or a test's fixture does.
    Schema,
    /// It is about the client, the log or detprov.
    Noise,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub line: u32,
    /// Without its semicolon and its tag.
    pub sql: String,
    pub role: Role,
    /// The inside of its sqlcommenter comment.
    pub tag: Option<String>,
}

/// The statements of one message.
pub fn split(sql: &str, line: u32, options: Options) -> Result<Vec<Statement>> {
    let tokens = lex::tokens(sql, line).map_err(|_| malformed(line, "its statement is cut off"))?;
    let is_tag = |token: &Token| {
        token.kind == Kind::Blank && pattern!(r"^/\*\s*[\w.%-]+(?:='|:\w)").is_match(head(token.text))
    };
    let tag = tokens
        .iter()
        .find(|token| is_tag(token))
        .map(|token| token.text[2..token.text.len() - 2].trim().to_owned());
    // The body of a function in the standard's form has semicolons of its own.
    let is_one =
        tokens.iter().any(|token| token.is("atomic")) && tokens.iter().any(|token| token.is("create"));
    let mut statements = Vec::new();
    for mut tokens in tokens.split(|token| token.is(";") && !is_one) {
        while let [first, rest @ ..] = tokens
            && first.kind == Kind::Blank
        {
            tokens = rest;
        }
        while let [rest @ .., last] = tokens
            && last.kind == Kind::Blank
        {
            tokens = rest;
        }
        if tokens.is_empty() {
            continue;
        }
        let text = |token: &Token| match token.text.strip_prefix('\'') {
            _ if is_tag(token) => " ".to_owned(),
            Some(quoted) if quoted.contains('\r') => {
                parameters::literal(&quoted[..quoted.len() - 1].replace("''", "'"))
            }
            _ => token.text.to_owned(),
        };
        let sql: String = tokens.iter().map(text).collect();
        let words = tokens.iter().filter(|token| token.kind != Kind::Blank).copied().collect_vec();
        let role = role(&words, &sql, line, options)?;
        statements.push(Statement { line, sql, role, tag: tag.clone() });
    }
    Ok(statements)
}

fn role(words: &[Token], sql: &str, line: u32, options: Options) -> Result<Role> {
    let count = |symbol| words.iter().filter(|word| word.is(symbol)).count();
    // In a script, either would reach past the statement's end.
    if count("(") != count(")") || count("\\") > 0 {
        return Err(malformed(line, "its statement is cut off, or is not SQL"));
    }
    let start = words
        .iter()
        .take(12)
        .map(|word| word.name().unwrap_or_else(|| head(word.text).to_lowercase()))
        .join(" ");
    let start = start.replace("pg_catalog . ", "");
    let is = |pattern: &regex_lite::Regex| pattern.is_match(&start);
    let name_at = |at: usize| words.get(at).and_then(Token::name).unwrap_or_default();
    let calls_detprov = words.iter().tuple_windows().any(|(schema, dot)| schema.is("detprov") && dot.is("."));
    Ok(if is(pattern!(r"^(?:begin|start transaction)(?: |$)")) {
        Role::Begin
    } else if is(pattern!(
        r"^(?:savepoint|release|rollback (?:\w+ )?to|set (?:local|transaction|constraints))\b"
    )) {
        Role::Aside
    } else if is(pattern!(r"^(?:commit|end|rollback|abort)(?: work| transaction)?(?: and no chain)?$")) {
        Role::End { commit: is(pattern!("^(?:commit|end)")) }
    } else if is(pattern!(r"^set (?:session )?application_name\b")) {
        let value = words.last().map(|word| word.text.trim_matches(['\'', '"']).replace("''", "'"));
        Role::Naming(value.unwrap_or_default())
    } else if calls_detprov
        || is(pattern!(
            r"^(?:set|set session|reset) (?:log_\w+|lc_messages|names|client_encoding|client_min_messages)\b"
        ))
        || is(pattern!(
            r"^(?:show|unlisten|close all|load|vacuum|analy[sz]e|checkpoint|alter (?:system|database|role|user))\b"
        ))
        || is(pattern!(
            r"^select (?:pg_reload_conf|pg_rotate_logfile|pg_current_logfile|pg_read_file|pg_terminate_backend) \("
        ))
    {
        Role::Noise
    } else if is(pattern!(r"^(?:discard|reset) all$")) {
        Role::Reset
    } else if is(pattern!(r"^select set_config \(")) && count("from") + count("select") == 1 {
        let is_local = words.iter().tuple_windows().any(|(comma, flag, end)| {
            comma.is(",")
                && ["true", "'t'", "'true'"].contains(&flag.text.to_lowercase().as_str())
                && !end.is(",")
        });
        if is_local { Role::Aside } else { Role::Setting }
    } else if is(pattern!(r"^(?:set|reset)\b")) {
        Role::Setting
    } else if is(pattern!(r"^prepare\b")) && !is(pattern!(r"^prepare transaction '")) {
        Role::Prepare(name_at(1))
    } else if is(pattern!(r"^deallocate\b")) {
        Role::Deallocate(name_at(words.len() - 1))
    } else if is(pattern!(r"^copy\b")) && count("stdin") > 0 {
        return Err(Error::new(
            ErrorKind::Unsupported,
            format!("log line {line}: the rows of COPY FROM STDIN are not in a log"),
        )
        .hint("Load the test's data before you turn logging on."));
    } else if is(pattern!(r"^(?:create|alter|drop|truncate|comment|grant|revoke|reindex|cluster)\b"))
        && !is(pattern!(r"^create (?:\w+ )?temp(?:orary)?\b"))
    {
        Role::Schema
    } else if is(pattern!(r"^(?:listen\b|discard\b|select pg_advisory_unlock_all \( \)$)"))
        || (options.analyse)(sql).is_some_and(|analysis| analysis.is_inert)
    {
        Role::Aside
    } else {
        Role::Work
    })
}

/// The name of the code that sent a statement, from a comment of sqlcommenter's, or of Rails's older form.
pub fn name_in(tag: &str) -> Option<String> {
    let value = |wanted: &str| {
        let pairs = tag.split(',').filter_map(|pair| pair.split_once(['=', ':']));
        let (_, value) = pairs.into_iter().find(|(key, _)| key.trim() == wanted)?;
        // Python's drivers double each percent sign.
        let value = value.trim().trim_matches('\'').replace("%%", "%");
        let value = percent_encoding::percent_decode_str(&value).decode_utf8_lossy().into_owned();
        Some(
            value.split(|c: char| !c.is_alphanumeric() && c != '-').filter(|part| !part.is_empty()).join("_"),
        )
        .filter(|name| !name.is_empty())
    };
    match (value("controller"), value("action")) {
        (Some(controller), Some(action)) => Some(format!("{controller}_{action}")),
        (controller, action) => controller
            .or(action)
            .or_else(|| ["route", "job", "handler", "name", "application"].into_iter().find_map(value)),
    }
}
