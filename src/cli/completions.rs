//! `ringway completions`: a shell's completion script.

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Error, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The shell to write for
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args) -> Result<(), Error> {
    // Written straight to a closed pipe, `generate` would panic.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "ringway", &mut script);
    let mut out = Output::new();
    out.bytes(&script)?;
    out.flush()
}
