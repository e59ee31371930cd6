//! Every config that the project shows to users loads, and the reference is complete.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use serde_json::Value as Json;
use toml::{Table, Value};

use super::*;
use crate::config::schema;

const FULL: &str = include_str!("../../../config/full.toml");

#[test]
fn shipped_files_load() {
    for folder in ["config", "docker", "examples"] {
        let paths = files(&root().join(folder), "toml");
        assert!(!paths.is_empty(), "{folder} has no config");
        for path in paths {
            assert_loads(
                &path.display().to_string(),
                fs::read_to_string(&path).unwrap().parse().unwrap(),
            );
        }
    }
}

#[test]
fn the_full_example_shows_the_real_defaults() {
    assert_eq!(
        valid(FULL),
        valid(pool(
            r#"upstreams = ["127.0.0.1:9001", { name = "b", address = "127.0.0.1:9002" }]"#
        ))
    );
    assert_loads(
        "full.toml, uncommented",
        full_example_with_everything_on().parse().unwrap(),
    );
}

#[test]
fn snippets_in_the_manual_load() {
    let mut snippets = 0;
    for page in files(&root(), "md") {
        let text = fs::read_to_string(&page).unwrap();
        for snippet in toml_blocks(&text) {
            let place = format!("{}:\n{snippet}", page.display());
            let table: Table = snippet
                .parse()
                .unwrap_or_else(|error| panic!("{place}\n{error}"));
            // The library's page shows a Cargo.toml.
            if !table.contains_key("dependencies") {
                assert_loads(&place, completed(table));
                snippets += 1;
            }
        }
    }
    assert!(snippets > 0);
}

#[test]
fn indented_blocks_and_the_charts_config_are_found() {
    let page = "1. Step\n\n   ```toml title\r\n   a = 1\r\n   ```\n```sh\nls\n```\n\
                ```yaml\nx: y\nconfig: |\n  b = 2\nz: 1\n```\n";
    assert_eq!(toml_blocks(page), ["   a = 1", "  b = 2"]);
}

#[test]
fn the_reference_has_every_key_with_its_default() {
    let reference = fs::read_to_string(root().join("docs/reference/configuration.md")).unwrap();
    let mut keys = BTreeSet::new();
    collect_keys(&schema(), &mut keys);
    assert!(keys.len() > 70, "{keys:?}");
    for (key, default) in keys {
        let row = match default.replace("\",\"", "\", \"").as_str() {
            "null" | "{}" => format!("| `{key}` |"),
            default => format!("| `{key}` | `{default}` |"),
        };
        assert!(
            reference.contains(&row),
            "docs/reference/configuration.md has no row {row}"
        );
    }
}

pub fn full_example_with_everything_on() -> String {
    let lines = FULL
        .lines()
        .skip(2)
        .map(|line| line.trim_start().trim_start_matches("# "));
    lines.flat_map(|line| [line, "\n"]).collect()
}

/// A page's `toml` blocks, and the `config` of any Helm values in it.
fn toml_blocks(page: &str) -> Vec<String> {
    let (mut lines, mut blocks) = (page.lines(), Vec::new());
    while let Some(line) = lines.next() {
        let Some(label) = line.trim().strip_prefix("```") else {
            continue;
        };
        let block = lines.by_ref().take_while(|line| line.trim() != "```");
        let block: Vec<_> = block.collect();
        match label.split_whitespace().next() {
            None => panic!("a block with no language might be TOML: {block:?}"),
            Some("toml") => blocks.push(block.join("\n")),
            Some("yaml") if block.contains(&"config: |") => {
                let rest = block.into_iter().skip_while(|&line| line != "config: |");
                let config =
                    (rest.skip(1)).take_while(|line| !line.starts_with(char::is_alphabetic));
                blocks.push(config.collect::<Vec<_>>().join("\n"));
            }
            Some(_) => {}
        }
    }
    blocks
}

fn root() -> PathBuf {
    env!("CARGO_MANIFEST_DIR").into()
}

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let ours = |path: &PathBuf| {
        !path.ends_with("target")
            && !path
                .file_name()
                .unwrap()
                .as_encoded_bytes()
                .starts_with(b".")
    };
    let expand = |path: PathBuf| match path.is_dir() {
        true => files(&path, extension),
        false => Vec::from_iter((path.extension() == Some(extension.as_ref())).then_some(path)),
    };
    paths.filter(ours).flat_map(expand).collect()
}

fn collect_keys(schema: &Json, keys: &mut BTreeSet<(String, String)>) {
    for (key, property) in schema["properties"].as_object().into_iter().flatten() {
        keys.insert((key.clone(), property["default"].to_string()));
    }
    match schema {
        Json::Object(members) => members
            .values()
            .for_each(|member| collect_keys(member, keys)),
        Json::Array(items) => items.iter().for_each(|item| collect_keys(item, keys)),
        _ => {}
    }
}

/// Adds what a snippet leaves out as beside its point: a listener, a pool, upstreams, a route.
fn completed(mut file: Table) -> Table {
    let schema = schema();
    let is_top_level = |key: &str| schema["properties"].get(key).is_some();
    let loose: Table = file
        .clone()
        .into_iter()
        .filter(|(key, _)| !is_top_level(key))
        .collect();
    file.retain(|key, _| is_top_level(key));

    let routes = file
        .get("routes")
        .and_then(Value::as_array)
        .cloned()
        .unwrap_or_default();
    let pools = file
        .entry("pools")
        .or_insert(Table::new().into())
        .as_table_mut()
        .unwrap();
    if !loose.is_empty() || pools.is_empty() {
        pools.insert("api".into(), loose.into());
    }
    for name in routes
        .iter()
        .filter_map(|route| route.get("pool")?.as_str())
    {
        pools.entry(name).or_insert(Table::new().into());
    }
    for (_, pool) in pools.iter_mut() {
        pool.as_table_mut()
            .unwrap()
            .entry("upstreams")
            .or_insert("127.0.0.1:9001".into());
    }
    let route = Table::from_iter([("pool".into(), pools.keys().next().unwrap().as_str().into())]);
    file.entry("routes").or_insert(route.into());
    file.entry("listeners")
        .or_insert(toml::toml! { address = "127.0.0.1:1" }.into());
    file
}

/// Loads `file`, with a stand-in for each secret and PEM file that it names.
fn assert_loads(place: &str, file: Table) {
    let folder = tempfile::tempdir().unwrap();
    let (certificate, key) = tls::self_signed("a.test");
    fs::write(folder.path().join("both.pem"), certificate + &key).unwrap();
    let mut file = Value::Table(file);
    use_stand_ins("", &mut file);
    if let Err(errors) = read_in(folder.path(), toml::to_string(&file).unwrap()) {
        panic!("{place}\n{errors}");
    }
}

fn use_stand_ins(key: &str, value: &mut Value) {
    match value {
        Value::String(text)
            if [".pem", ".key", ".crt"]
                .iter()
                .any(|end| text.ends_with(end)) =>
        {
            *text = "both.pem".into()
        }
        Value::String(text) if ["secret", "token"].contains(&key) && text.starts_with("${") => {
            *text = HUSH.into()
        }
        Value::Array(items) => items.iter_mut().for_each(|item| use_stand_ins(key, item)),
        Value::Table(table) => table
            .iter_mut()
            .for_each(|(key, value)| use_stand_ins(key, value)),
        _ => {}
    }
}
