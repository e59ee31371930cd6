//! Each promise in `docs/reference/guarantees.md` names tests that exist.

use std::fs;
use std::path::Path;

#[test]
fn every_guarantee_names_a_test() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("docs/reference/guarantees.md")).unwrap();
    let sources = sources(&root.join("tests")) + &sources(&root.join("src"));
    let rows = page
        .lines()
        .filter(|line| line.starts_with("| ") && !line.ends_with("| Test |"));
    let mut count = 0;
    for row in rows {
        let cell = row.rsplit('|').nth(1).unwrap();
        let names: Vec<_> = cell.split('`').skip(1).step_by(2).collect();
        assert!(!names.is_empty(), "no test for {row}");
        for name in names {
            let is_defined = |keyword| sources.contains(&format!("{keyword} {name}("));
            assert!(
                is_defined("fn") || is_defined("def"),
                "no test is named {name}"
            );
            count += 1;
        }
    }
    assert!(count > 0);
}

fn sources(path: &Path) -> String {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("rs" | "py") => fs::read_to_string(path).unwrap(),
        _ => (path.read_dir().into_iter().flatten())
            .map(|entry| sources(&entry.unwrap().path()))
            .collect(),
    }
}
