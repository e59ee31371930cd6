//! `plan --keys`: a migration's work list, written as the keys are read.

use serde::Serialize;

use super::report::Plan;
use crate::cli::key_file::KeyFile;
use crate::cli::offline::OfflinePool;
use crate::cli::table::{Table, counted};
use crate::cli::{Error, Output};
use crate::printable;
use crate::value::Value;

#[derive(Serialize)]
struct Move<'a> {
    key: &'a str,
    from: &'a str,
    to: &'a str,
}

/// Writes the plan, which is for one pool, with the keys that change owner.
pub(super) fn list(
    out: &mut Output,
    plan: &Plan<'_>,
    sides: [&OfflinePool; 2],
    mut file: KeyFile,
    source: Option<&Value>,
    json: bool,
) -> Result<(), Error> {
    if json {
        // The pool's object is left open, so that the list need not fit in memory.
        let mut json = Vec::new();
        printable::write_json(&mut json, plan).map_err(Error::failed)?;
        let json = String::from_utf8_lossy(&json);
        write!(out, "{},\"keys\":[", json.trim_end_matches('}'))?;
    } else {
        plan.describe(out)?;
        writeln!(out)?;
    }

    let mut table = Table::new(&["KEY", "FROM", "TO"]);
    let (mut read, mut moved) = (0u64, 0u64);
    while let Some(entries) = file.batch()? {
        let mut rows = Vec::new();
        for entry in &entries {
            let [from, to] = sides.map(|side| {
                let found = side.locate(&entry.key, source, 1);
                let found = found.map_err(|cause| file.error_at(entry.line, cause))?;
                Ok::<_, Error>(found.first().map(|&owner| side.name(owner)))
            });
            read += 1;
            let Some((from, to)) = from?.zip(to?).filter(|(from, to)| from != to) else {
                continue;
            };
            if json {
                let key = &entry.key;
                out.bytes(if moved == 0 { b"" } else { b"," })?;
                out.json_part(&Move { key, from, to })?;
            } else {
                rows.push(vec![entry.key.clone(), from.to_owned(), to.to_owned()]);
            }
            moved += 1;
        }
        table.write(out, rows)?;
    }

    match json {
        true => writeln!(out, "],\"keys_read\":{read},\"keys_moved\":{moved}}}}}}}"),
        false => writeln!(out, "{moved} of {} would move.", counted(read, "key")),
    }
}
