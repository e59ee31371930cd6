//! The command line: one file a command.

use std::process::ExitCode;

use clap::Parser;

/// A reverse proxy and load balancer built around consistent hashing.
#[derive(Parser)]
#[command(name = "ringway", version)]
struct Cli {}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    Cli::parse();
    ExitCode::SUCCESS
}
