//! `ringway man`: one manual page for every command, made from the same text as `--help`.

use std::io;

use clap::{Command, CommandFactory};
use clap_mangen::Man;

use super::{Cli, Error, Output};

const INTRODUCTION: &str = include_str!("introduction.roff");
const CLOSING: &str = include_str!("closing.roff");

pub fn run() -> Result<(), Error> {
    let mut out = Output::new();
    out.bytes(page().map_err(Error::failed)?.as_bytes())?;
    out.flush()
}

fn page() -> io::Result<String> {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    let version = env!("CARGO_PKG_VERSION");
    let mut page = format!(".TH RINGWAY 1 \"\" \"ringway {version}\"\n{INTRODUCTION}");
    for command in cli.get_subcommands() {
        page += &section(command)?;
    }
    Ok(page + CLOSING)
}

fn section(command: &Command) -> io::Result<String> {
    let (man, mut rendered) = (Man::new(command.clone()), Vec::new());
    man.render_description_section(&mut rendered)?;
    man.render_synopsis_section(&mut rendered)?;
    man.render_options_section(&mut rendered)?;
    let mut section = format!(".SS \"ringway {}\"\n", command.get_name());
    // Each part comes with the heading that it would have on a page of its own.
    for line in String::from_utf8_lossy(&rendered).lines() {
        section.extend([if line.starts_with(".SH") { ".PP" } else { line }, "\n"]);
    }
    let examples = command.get_after_help().unwrap_or_default().to_string();
    let examples = examples.replace('-', r"\-").replace('\'', r"\(aq");
    Ok(format!("{section}.PP\n.EX\n{examples}\n.EE\n"))
}
