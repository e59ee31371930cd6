//! `ringway schema`: the config's JSON Schema.

use super::{Error, Output};
use crate::config;

pub fn run() -> Result<(), Error> {
    let mut out = Output::new();
    writeln!(out, "{:#}", config::schema())?;
    out.flush()
}
