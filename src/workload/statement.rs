//! Turns the text of a statement that ran into a SELECT that stands alone.
//!
//! The server has already parsed the text, so it is enough to tell words,
//! parameters and parentheses from what lies within quotes and comments.
//! The server's scanner cannot be used: it raises errors and notices, which would reach the user's
//! statement, and it does not tell where a token ends.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq)]
enum TokenKind {
    Word,
    Parameter,
    Open,
    Close,
    Semicolon,
    Other,
}

#[derive(Clone, Debug)]
struct Token<'a> {
    kind: TokenKind,
    text: &'a str,
    span: Range<usize>,
}

impl Token<'_> {
    fn is(&self, word: &str) -> bool {
        self.kind == TokenKind::Word && self.text.eq_ignore_ascii_case(word)
    }

    fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }
}

const QUERY_WORDS: &[&str] = &["select", "with"];
const WRAPPER_WORDS: &[&str] = &["declare", "copy", "explain"];

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

/// The length of the prefix whose bytes all pass.
fn run(text: &str, passes: impl Fn(u8) -> bool) -> usize {
    text.bytes().take_while(|&byte| passes(byte)).count()
}

/// The length of a quoted string or name. A doubled quote continues it.
fn quoted(text: &str, backslashes: bool) -> usize {
    let bytes = text.as_bytes();
    let mut at = 1;
    while at < bytes.len() {
        if backslashes && bytes[at] == b'\\' {
            at += 1;
        } else if bytes[at] == bytes[0] {
            if bytes.get(at + 1) != Some(&bytes[0]) {
                return at + 1;
            }
            at += 1;
        }
        at += 1;
    }
    bytes.len()
}

/// The length of a block comment, which may nest.
fn block_comment(text: &str) -> usize {
    let bytes = text.as_bytes();
    let (mut at, mut depth) = (2, 1);
    while depth > 0 && at < bytes.len() {
        match &bytes[at..] {
            [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
            [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    at
}

/// The length of a string between `$tag$` marks.
fn dollar_quoted(text: &str) -> usize {
    let tag = 1 + run(&text[1..], |byte| is_letter(byte) || byte.is_ascii_digit());
    if !text[tag..].starts_with('$') {
        return 1;
    }
    let (mark, body) = text.split_at(tag + 1);
    body.find(mark)
        .map_or(text.len(), |length| length + 2 * mark.len())
}

/// The kind and length of what starts `text`; no kind for space and comments.
fn first_token(text: &str) -> (Option<TokenKind>, usize) {
    match text.as_bytes() {
        [b'-', b'-', ..] => (None, run(text, |byte| byte != b'\n' && byte != b'\r')),
        [b'/', b'*', ..] => (None, block_comment(text)),
        [b'e' | b'E', b'\'', ..] => (Some(TokenKind::Other), 1 + quoted(&text[1..], true)),
        [b'\'' | b'"', ..] => (Some(TokenKind::Other), quoted(text, false)),
        [b'$', b'0'..=b'9', ..] => (
            Some(TokenKind::Parameter),
            1 + run(&text[1..], |byte| byte.is_ascii_digit()),
        ),
        [b'$', ..] => (Some(TokenKind::Other), dollar_quoted(text)),
        [b'(', ..] => (Some(TokenKind::Open), 1),
        [b')', ..] => (Some(TokenKind::Close), 1),
        [b';', ..] => (Some(TokenKind::Semicolon), 1),
        [byte, ..] if byte.is_ascii_whitespace() => (None, 1),
        [byte, ..] if is_letter(*byte) => (
            Some(TokenKind::Word),
            run(text, |byte| {
                is_letter(byte) || byte.is_ascii_digit() || byte == b'$'
            }),
        ),
        _ => (Some(TokenKind::Other), 1),
    }
}

fn tokens(source: &str) -> impl Iterator<Item = Token<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        while at < source.len() {
            let (kind, length) = first_token(&source[at..]);
            let span = at..at + length;
            at = span.end;
            if let Some(kind) = kind {
                let text = &source[span.clone()];
                return Some(Token { kind, text, span });
            }
        }
        None
    })
}

/// The position of the parenthesis that closes the one which `tokens` starts with.
fn closing(tokens: &[Token]) -> Option<usize> {
    let mut depth = 0;
    tokens.iter().position(|token| {
        depth +=
            i32::from(token.kind == TokenKind::Open) - i32::from(token.kind == TokenKind::Close);
        depth == 0
    })
}

/// The query within a statement: the statement itself, or the query of PREPARE, DECLARE, COPY or EXPLAIN.
fn unwrap<'t, 'a>(statement: &'t [Token<'a>]) -> Option<&'t [Token<'a>]> {
    let (first, rest) = statement.split_first()?;
    let after = |word| Some(&rest[rest.iter().position(|token| token.is(word))? + 1..]);
    if first.is_any(QUERY_WORDS) || first.kind == TokenKind::Open {
        Some(statement)
    } else if first.is("prepare") {
        unwrap(after("as")?)
    } else if first.is("declare") {
        unwrap(after("for")?)
    } else if first.is("copy") && rest.first()?.kind == TokenKind::Open {
        unwrap(&rest[1..closing(rest)?])
    } else if first.is("explain") {
        let options = match rest.first()?.kind {
            TokenKind::Open if !rest.get(1)?.is_any(QUERY_WORDS) => closing(rest)? + 1,
            _ => rest
                .iter()
                .position(|token| !token.is_any(&["analyze", "analyse", "verbose"]))?,
        };
        unwrap(&rest[options..])
    } else {
        None
    }
}

/// The query that `source` ran, with `value(n)` in place of each `$n`.
///
/// The server does not say which of several statements a wrapped query belongs
/// to, so there is an answer only if just one of them is a wrapper.
pub fn standalone(source: &str, mut value: impl FnMut(usize) -> Option<String>) -> Option<String> {
    let tokens: Vec<Token> = tokens(source).collect();
    let mut statements: Vec<&[Token]> = tokens
        .split(|token| token.kind == TokenKind::Semicolon)
        .filter(|statement| !statement.is_empty())
        .collect();
    if statements.len() > 1 {
        statements.retain(|statement| statement[0].is_any(WRAPPER_WORDS));
    }
    let [statement] = statements[..] else {
        return None;
    };
    let query = unwrap(statement)?;

    let mut text = String::with_capacity(source.len());
    let mut copied = query.first()?.span.start;
    for parameter in query
        .iter()
        .filter(|token| token.kind == TokenKind::Parameter)
    {
        text.push_str(&source[copied..parameter.span.start]);
        text.push_str(&value(parameter.text[1..].parse().ok()?)?);
        copied = parameter.span.end;
    }
    text.push_str(&source[copied..query.last()?.span.end]);
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbered(source: &str) -> Option<String> {
        standalone(source, |number| Some(format!("<{number}>")))
    }

    #[test]
    fn wrappers_are_removed() {
        for source in [
            " /* a /* nested */ comment */ SELECT sum(x) FROM t; -- done",
            "PREPARE \"as\" (numeric(4, 1)) AS SELECT sum(x) FROM t",
            "declare c no scroll cursor with hold for SELECT sum(x) FROM t",
            "COPY (SELECT sum(x) FROM t) TO STDOUT (FORMAT csv)",
            "EXPLAIN (ANALYZE, COSTS off) SELECT sum(x) FROM t",
            "EXPLAIN ANALYZE VERBOSE SELECT sum(x) FROM t",
            "BEGIN; DECLARE c CURSOR FOR SELECT sum(x) FROM t; SELECT 1",
        ] {
            assert_eq!(numbered(source).unwrap(), "SELECT sum(x) FROM t");
        }
    }

    #[test]
    fn other_statements_give_nothing() {
        for source in [
            "",
            "REFRESH MATERIALIZED VIEW v",
            "COPY t TO STDOUT",
            "COPY (SELECT 1) TO STDOUT; COPY (SELECT 2) TO STDOUT",
        ] {
            assert_eq!(numbered(source), None);
        }
    }

    #[test]
    fn only_parameters_are_replaced() {
        let untouched = r#"SELECT '$1''$1', E'\'$1', "é$1", a$1, $q$ $$ $1 $q$ /* $1 */"#;
        assert_eq!(
            numbered(&format!("{untouched}, $1+$12")).unwrap(),
            format!("{untouched}, <1>+<12>")
        );
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn no_text_panics(source in r#"(select|copy|explain|prepare|as|[ ();$1'"eé\\/*-]){0,24}"#) {
            let query = standalone(&source, |_| Some(String::new()));
            proptest::prop_assert!(query.is_none_or(|query| query.len() <= source.len()));
        }
    }
}
