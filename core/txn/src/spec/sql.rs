//! Rewrites SQL so that it can stand in a spec, and acts only on the spec's own copies of the tables.

use detprov_algebra::Result;
use rustc_hash::FxHashSet;

use crate::script::lex::{self, Kind};

/// The schema that holds the spec's copies of the objects of `schema`, quoted if it must be.
pub fn twin(schema: &str) -> String {
    identifier(&format!("spec_{schema}"))
}

/// A name in quotes, unless it is plain. It must not be a keyword.
fn identifier(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    if is_plain { name.to_owned() } else { quoted(name) }
}

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Points each `schema.name` of `copied` at its copy. It looks inside strings too: functions' bodies are there.
pub fn redirect(sql: &str, copied: &FxHashSet<(String, String)>) -> String {
    let (mut out, mut rest) = (String::new(), sql);
    while let Some(first) = rest.chars().next() {
        let name = leading_name(rest);
        let is_copied = |(schema, after): &(String, &str)| {
            let object =
                after.trim_start().strip_prefix('.').and_then(|after| leading_name(after.trim_start()));
            // A constant of a text type, such as a column's default, is data.
            let is_data = |after: &str| after.starts_with("'::text") || after.starts_with("'::character");
            object
                .is_some_and(|(object, after)| !is_data(after) && copied.contains(&(schema.clone(), object)))
        };
        rest = match name {
            Some(name) if is_copied(&name) => {
                out += &twin(&name.0);
                name.1
            }
            // A double quote may be inside a string, and so open no name.
            name => {
                let after =
                    name.filter(|_| first != '"').map_or(&rest[first.len_utf8()..], |(_, after)| after);
                out += &rest[..rest.len() - after.len()];
                after
            }
        };
    }
    out
}

/// The name that `text` starts with, folded, and what follows it.
fn leading_name(text: &str) -> Option<(String, &str)> {
    if text.starts_with('"') {
        // No name is longer than this, even with every character a doubled quote.
        let start = &text[..text.floor_char_boundary(130)];
        let token = lex::Lexer::new(start, 1).token().ok()??;
        return Some((token.name()?, &text[token.text.len()..]));
    }
    let (word, after) = text.split_at(text.find(|c| !lex::is_name_char(c)).unwrap_or(text.len()));
    (!word.is_empty()).then(|| (word.to_ascii_lowercase(), after))
}

/// The same SQL with no `}`, which would end its block, and no comment at its end, which would hide the brace.
pub fn without_braces(sql: &str) -> Result<String> {
    let mut out = String::new();
    for token in lex::tokens(sql, 1)? {
        let text = token.text;
        let inside = |margin: usize| &text[margin..text.len() - margin];
        match token.kind {
            Kind::Blank if text.starts_with(['-', '/']) => out.push(' '),
            _ if !text.contains('}') => out += text,
            Kind::Name => out += &format!("U&\"{}\"", inside(1).replace('\\', "\\\\").replace('}', "\\007D")),
            Kind::String if text.starts_with('$') => {
                let tag = text[1..].find('$').unwrap_or_default() + 2;
                out += &escape_string(&inside(tag).replace('\'', "''"));
            }
            Kind::String if out.ends_with("U&") || out.ends_with("u&") => out += &text.replace('}', "\\007D"),
            Kind::String if text.starts_with('\'') => out += &escape_string(inside(1)),
            Kind::String => out += &octal_braces(text),
            // Anything else with a brace is a syntax error already.
            _ => out += &text.replace('}', ")"),
        }
    }
    Ok(out.trim().to_owned())
}

fn escape_string(content: &str) -> String {
    format!(" E'{}'", content.replace('\\', "\\\\").replace('}', "\\175"))
}

/// In an `E''` string, a brace may already have a backslash before it.
fn octal_braces(text: &str) -> String {
    let (mut out, mut escaped) = (String::new(), false);
    for c in text.chars() {
        match c {
            '}' => out += if escaped { "175" } else { "\\175" },
            _ => out.push(c),
        }
        escaped = c == '\\' && !escaped;
    }
    out
}
