//! Every link within the repository leads to a file, and to a heading if it names one.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// What builds and fuzzers leave behind, and recordings that name an old release's pages.
const SKIPPED: [&str; 4] = ["target", "corpus", "artifacts", "released"];

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for (page, text) in pages() {
        for link in links(&text) {
            if !resolves(&page, link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_page_that_a_comment_or_message_names_exists() {
    let (readme, mut broken) = (Path::new(ROOT).join("README.md"), Vec::new());
    for (file, text) in texts(Path::new(ROOT)) {
        for path in manual_paths(&text) {
            if !resolves(&readme, path) {
                broken.push(format!("{}: {path}", file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = fs::read_to_string(Path::new(ROOT).join("README.md")).unwrap();
    let links = links(&readme);
    let linked: BTreeSet<_> = (links.iter().map(|link| Path::new(ROOT).join(link))).collect();
    let manual = pages().filter(|(page, _)| page.starts_with(Path::new(ROOT).join("docs")));
    let manual: BTreeSet<_> = manual.map(|(page, _)| page).collect();
    assert!(!manual.is_empty());
    let missing: Vec<_> = manual.difference(&linked).collect();
    assert!(missing.is_empty(), "{missing:#?}");
}

#[test]
fn the_checks_see_what_a_reader_would() {
    let page = "# The `x_y`, v1.2\n[a\nb](c#d) `[e](f)` [`g`](h) [i](https://j.test)\n\
                ```sh\n# [k](l)\n```\n## Again\n## Again";
    assert_eq!(links(page), ["c#d", "h"]);
    assert_eq!(
        Vec::from_iter(anchors(page)),
        ["again", "again-1", "the-x_y-v12"]
    );
    let comment = "See docs/tutorial.md. `docs/choosing.md#pin` is not /docs/a?b.";
    assert_eq!(
        manual_paths(comment),
        ["docs/tutorial.md", "docs/choosing.md#pin"]
    );

    let readme = Path::new(ROOT).join("README.md");
    assert!(resolves(&readme, "#limits"));
    for link in ["#absent", "absent.md", "Cargo.toml#package"] {
        assert!(!resolves(&readme, link), "{link}");
    }
}

fn resolves(page: &Path, link: &str) -> bool {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match path {
        "" => page.to_owned(),
        path => page.with_file_name(path),
    };
    match anchor {
        "" => target.exists(),
        anchor => {
            let has_it = |text: String| anchors(&text).contains(anchor);
            is_page(&target) && fs::read_to_string(target).is_ok_and(has_it)
        }
    }
}

/// The targets of a page's links and images, but for those on other sites.
fn links(page: &str) -> Vec<&str> {
    prose(page)
        .flat_map(|line| line.split('`').step_by(2))
        .flat_map(|outside_code| outside_code.split("](").skip(1))
        .map(|rest| rest.split_once(')').map_or(rest, |(target, _)| target))
        .filter(|target| !target.contains("://"))
        .collect()
}

/// As GitHub derives them from the headings.
fn anchors(page: &str) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    for line in prose(page).filter(|line| line.starts_with('#')) {
        let mut base = line.trim_start_matches('#').trim().to_lowercase();
        base.retain(|c| c.is_alphanumeric() || " -_".contains(c));
        let base = base.replace(' ', "-");
        let (mut anchor, mut repeats) = (base.clone(), 0);
        while !anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{base}-{repeats}");
        }
    }
    anchors
}

/// The lines outside code blocks.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    let mut in_block = false;
    page.lines().filter(move |line| {
        let is_fence = line.trim_start().starts_with("```");
        in_block ^= is_fence;
        !is_fence && !in_block
    })
}

/// Paths from the repository's root to a page of the manual.
fn manual_paths(text: &str) -> Vec<&str> {
    let ends_path = |c: char| !c.is_alphanumeric() && !"/.#-_".contains(c);
    text.match_indices("docs/")
        .filter_map(|(start, _)| text[start..].split(ends_path).next())
        .map(|path| path.trim_end_matches('.'))
        .filter(|path| path.contains(".md"))
        .collect()
}

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    (texts(Path::new(ROOT)).into_iter()).filter(|(path, _)| is_page(path))
}

fn is_page(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}

/// The text files under `folder`.
fn texts(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for entry in folder.read_dir().unwrap().map(Result::unwrap) {
        let (name, kind) = (entry.file_name(), entry.file_type().unwrap());
        let name = name.to_string_lossy();
        let is_hidden = name.starts_with('.') && name != ".ci";
        if is_hidden || SKIPPED.contains(&&*name) {
            continue;
        }
        if kind.is_dir() {
            found.extend(texts(&entry.path()));
        } else if kind.is_file()
            && let Ok(text) = String::from_utf8(fs::read(entry.path()).unwrap())
        {
            found.push((entry.path(), text));
        }
    }
    found
}
