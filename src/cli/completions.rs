//! `rouse completions`: prints a shell completion script.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Arguments, print_all};

#[derive(clap::Args)]
pub struct Flags {
    /// The shell to write the script for
    shell: Shell,
}

pub fn run(flags: &Flags) -> Result<()> {
    // The generator panics if it cannot write, so it is not given standard output.
    let mut script = Vec::new();
    clap_complete::generate(flags.shell, &mut Arguments::command(), "rouse", &mut script);
    print_all(&script)
}
