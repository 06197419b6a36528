//! Talks to GitHub's runner, which takes certain lines of a step's output for commands.

use std::env;
use std::io::{self, Write};

pub(super) fn under_actions() -> bool {
    env::var_os("GITHUB_ACTIONS").is_some_and(|value| value == "true")
}

/// The runner reads commands from both streams, but keeps their order only within one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Stdout,
    Stderr,
}

impl Stream {
    pub fn write(self, text: &str) -> io::Result<()> {
        match self {
            Self::Stdout => io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()),
            Self::Stderr => io::stderr().write_all(text.as_bytes()),
        }
    }
}

/// While this lives, the runner takes all output for text. Outside Actions it does nothing.
#[derive(Debug)]
#[must_use = "commands resume when this is dropped"]
pub struct CommandsStopped {
    stream: Stream,
    resume: Option<String>,
}

impl CommandsStopped {
    pub fn new(stream: Stream) -> Self {
        let resume = under_actions().then(|| {
            let (stop, resume) = stop_and_resume();
            // If the stream is closed, nobody is reading commands from it.
            let _ = stream.write(&stop);
            resume
        });
        Self { stream, resume }
    }
}

impl Drop for CommandsStopped {
    fn drop(&mut self) {
        if let Some(resume) = &self.resume {
            let _ = self.stream.write(resume);
        }
    }
}

fn stop_and_resume() -> (String, String) {
    let token = format!("{:032x}", rand::random::<u128>());
    // A test may have left its last line unfinished.
    (format!("::stop-commands::{token}\n"), format!("\n::{token}::\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stop_has_its_own_token_and_resumes_on_a_fresh_line() {
        let (stop, resume) = stop_and_resume();
        let token = stop.strip_prefix("::stop-commands::").unwrap().trim_end();
        assert_eq!(resume, format!("\n::{token}::\n"));
        assert_ne!(stop, stop_and_resume().0);
    }
}
