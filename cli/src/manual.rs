//! `completions` and `man`: help files, made from the same definitions as `--help`.

use std::io::{self, Write as _};
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Args, CommandFactory as _};

use crate::Cli;
use crate::process::Exit;

/// Print a shell's completion script
#[derive(Args)]
#[command(after_help = "Examples:\n  source <(sk-soft completions bash)")]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "sk-soft", &mut script);
        io::stdout().write_all(&script)?;
        Ok(Exit::SUCCESS)
    }
}

/// Write the man pages into a folder
#[derive(Args)]
#[command(after_help = "Examples:\n  sk-soft man ~/.local/share/man/man1")]
pub struct Man {
    /// The folder, which is made if it is missing
    folder: PathBuf,
}

impl Man {
    pub fn run(self) -> Result<Exit> {
        std::fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &self.folder))
            .with_context(|| format!("cannot write man pages to {:?}", self.folder))?;
        Ok(Exit::SUCCESS)
    }
}
