//! Runs commands that need files but no server.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;

/// A command that has ended.
pub(crate) struct Run {
    status: Option<i32>,
    stdout: String,
    pub(crate) stderr: String,
}

/// Runs `bdisk` in a new directory that holds `files`. The first is also standard input.
pub(crate) fn bdisk(files: &[(&str, &[u8])], args: &[&str]) -> Run {
    let dir = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::write(dir.path().join(name), content).unwrap();
    }
    let output = Command::new(env!("CARGO_BIN_EXE_bdisk"))
        .args(args)
        .current_dir(&dir)
        .env_remove("BDISK_LOG")
        .stdin(File::open(dir.path().join(files[0].0)).unwrap())
        .output()
        .unwrap();
    Run {
        status: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

impl Run {
    /// The output of a command that succeeded.
    #[track_caller]
    pub(crate) fn text(&self) -> &str {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        &self.stdout
    }

    #[track_caller]
    pub(crate) fn rows(&self) -> Vec<Value> {
        self.text().lines().map(|row| serde_json::from_str(row).unwrap()).collect()
    }

    /// Asserts that the input was refused, with all of `phrases` in the error.
    #[track_caller]
    pub(crate) fn refused(&self, phrases: &[&str]) {
        assert_eq!((self.status, &*self.stdout), (Some(2), ""), "{}", self.stderr);
        let error = self.stderr.lines().last().unwrap();
        assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{phrases:?} in {error}");
    }
}
