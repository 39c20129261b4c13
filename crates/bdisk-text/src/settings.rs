//! TOML files, with errors that help and that give away no secret.

use serde::de::DeserializeOwned;

use crate::Error;

/// An unknown name longer than this may be a misplaced secret, and is not repeated.
const MAX_ECHOED_NAME: usize = 24;

/// Parses TOML. An error is one line, and never repeats the source or a string value.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    toml::from_str(text).map_err(|error: toml::de::Error| {
        let message = reword(error.message().trim());
        // A setting that is missing from the top level has an empty span at the start.
        let Some(span) = error.span().filter(|span| span.end > 0 || !is_missing(&error)) else {
            return Error::new(message);
        };
        let mut message = redact(message, text.get(span.clone()).unwrap_or(""));
        if text.parse::<toml::Table>().is_err()
            && let Some(hint) = syntax_hint(line_around(text, span.start))
        {
            message = hint.to_owned();
        }
        Error::at(text, span.start, message)
    })
}

/// The candidate that is spelled most like `word`, letter case aside.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let fold = |text: &str| text.chars().take(64).collect::<String>().to_lowercase();
    let word = fold(word);
    let scored =
        candidates.into_iter().map(|name| (strsim::jaro_winkler(&word, &fold(name)), name));
    scored.min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, name)| name)
}

fn is_missing(error: &toml::de::Error) -> bool {
    error.message().starts_with("missing field")
}

/// Puts serde's stock messages in a user's words, and drops the values that they quote.
fn reword(message: &str) -> String {
    if let Some((name, known)) = unknown(message, "unknown field `") {
        let shown = if name.len() > MAX_ECHOED_NAME { String::new() } else { format!(" `{name}`") };
        return match nearest(name, known) {
            Some(nearest) => {
                format!("unknown setting{shown}; the nearest known one is `{nearest}`")
            }
            None => format!("unknown setting{shown}; remove it"),
        };
    }
    if let Some((_, known)) = unknown(message, "unknown variant `") {
        return format!("unknown value; use one of \"{}\"", known.join("\", \""));
    }
    if let Some(name) = message.strip_prefix("missing field ") {
        return format!("the setting {name} is missing");
    }
    let mismatch =
        message.strip_prefix("invalid type: ").or(message.strip_prefix("invalid value: "));
    if let Some((found, expected)) = mismatch.and_then(|rest| rest.rsplit_once(", expected ")) {
        let found = match found {
            _ if found.starts_with("string") => "a string",
            "sequence" => "a list",
            "map" => "a table",
            other => other,
        };
        let expected = match expected {
            "a sequence" => "a list in [brackets], or a [[section]] in double brackets",
            "a string" => "a string in \"quotes\"",
            "u8" => "a whole number from 0 to 255, without quotes",
            "u16" => "a whole number from 0 to 65535, without quotes",
            "u32" | "u64" | "usize" => "a whole number, not negative and without quotes",
            other => other,
        };
        return format!("found {found}, expected {expected}");
    }
    message.to_owned()
}

/// Splits ``unknown field `a`, expected `b` or `c` `` into `a` and the known names.
fn unknown<'a>(message: &'a str, opening: &str) -> Option<(&'a str, Vec<&'a str>)> {
    let rest = message.strip_prefix(opening)?;
    let (name, known) = rest.rsplit_once("`, expected ").or(rest.rsplit_once("`, there are "))?;
    Some((name, known.split('`').skip(1).step_by(2).collect()))
}

/// A type's own `Deserialize` may quote the string that it refused.
fn redact(message: String, source: &str) -> String {
    match source.parse::<toml::Value>() {
        // A short value is no secret, and may well be part of the advice.
        Ok(toml::Value::String(value)) if value.len() >= 12 => message.replace(&value, "…"),
        _ => message,
    }
}

fn line_around(text: &str, offset: usize) -> &str {
    let (before, after) = text.split_at_checked(offset).unwrap_or((text, ""));
    let start = before.rfind('\n').map_or(0, |i| i + 1);
    let end = before.len() + after.find('\n').unwrap_or(after.len());
    text[start..end].trim_end_matches('\r')
}

/// The marks that word processors, mail and other formats leave on a line that does not parse.
fn syntax_hint(line: &str) -> Option<&'static str> {
    let code = line.split('#').next().unwrap_or(line);
    if code.contains(['“', '”', '„', '‘', '’', '«', '»']) {
        Some("curly quotes; retype them as straight ones (\")")
    } else if code.contains(|c: char| !c.is_ascii() && c.is_whitespace())
        || code.contains(['\u{200b}', '\u{feff}'])
    {
        Some("a no-break or invisible space; retype the line with plain spaces")
    } else if line.contains('\r') {
        Some("lines end in a lone carriage return; save the file with LF or CRLF line ends")
    } else if code.starts_with("```") {
        Some("a Markdown code fence; remove the lines of backticks")
    } else if code.trim_start().starts_with("//") || code.trim_start().starts_with(';') {
        Some("comments start with #")
    } else if code.contains(':') && !code.contains('=') && !code.trim_start().starts_with('"') {
        Some("write a setting as name = \"value\", with an equals sign")
    } else {
        let value = code.split_once('=')?.1.trim();
        let bare = value.starts_with(char::is_alphanumeric)
            && value.contains(char::is_alphabetic)
            && value.parse::<toml::Value>().is_err();
        bare.then_some("text and quantities go in quotes, as in name = \"10s\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Settings {
        rate: String,
        seal_lag: Option<u32>,
    }

    fn error(text: &str) -> String {
        parse_toml::<Settings>(text).unwrap_err().to_string()
    }

    #[test]
    fn reads_settings() {
        let settings: Settings = parse_toml("rate = '1mbit'\r\nseal_lag = 3\r\n").unwrap();
        assert_eq!((&*settings.rate, settings.seal_lag), ("1mbit", Some(3)));
    }

    #[test]
    fn errors_say_what_to_do() {
        assert_eq!(
            error("rate = ''\nSeal-Lag = 1"),
            "line 2: unknown setting `Seal-Lag`; the nearest known one is `seal_lag`"
        );
        assert_eq!(error(""), "the setting `rate` is missing");
        assert!(error("\nrate = “1mbit”").starts_with("line 2: curly quotes"));
        assert!(error("rate\u{a0}= '1mbit'").contains("no-break"));
        assert!(error("rate = 1mbit").contains("go in quotes"));
        assert!(error("```toml").contains("code fence"));
        assert!(error("rate: 1mbit").contains("equals sign"));
    }

    #[test]
    fn errors_keep_secrets() {
        let secret = "f00dfacef00dfacef00dfacef00dface";
        for line in ["seal_lag = '$'", "rate = \"$", "rate = $", "$", "$ = 1"] {
            let error = error(&line.replace('$', secret));
            assert!(error.starts_with("line 1: ") && !error.contains("f00d"), "{error}");
        }
    }
}
