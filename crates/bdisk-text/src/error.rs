//! The error for bad input: a cause, and where it is.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

/// What is wrong with some text. It prints as one line: `FILE, line N: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    file: Option<PathBuf>,
    line: Option<usize>,
    message: String,
}

impl Error {
    /// An error that belongs to no particular line.
    pub fn new(message: impl Display) -> Self {
        Self { file: None, line: None, message: message.to_string() }
    }

    /// An error on a line, counted from 1.
    pub fn on_line(line: usize, message: impl Display) -> Self {
        Self { line: Some(line), ..Self::new(message) }
    }

    /// An error on the line of `text` that holds the byte at `offset`.
    pub fn at(text: &str, offset: usize, message: impl Display) -> Self {
        Self::on_line(line_at(text.as_bytes(), offset), message)
    }

    /// Names the file that the text came from.
    #[must_use]
    pub fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }

    /// The line, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// The cause, without file and line.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&crate::escape(self.message.as_bytes()))
    }
}

impl std::error::Error for Error {}

/// Lines end in LF, CRLF or a lone CR, as in an editor.
pub(crate) fn line_at(text: &[u8], offset: usize) -> usize {
    let ends_line = |&i: &usize| match text[i] {
        b'\n' => true,
        b'\r' => text.get(i + 1) != Some(&b'\n'),
        _ => false,
    };
    1 + (0..offset.min(text.len())).filter(ends_line).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_file_and_line_on_one_line() {
        let error = Error::at("a\r\nb\rc\nd", 7, "bad\nnews").in_file(Path::new("x.toml"));
        assert_eq!(error.to_string(), r"x.toml, line 4: bad\nnews");
        assert_eq!(Error::at("é\n", 99, "past the end").line(), Some(2));
    }
}
