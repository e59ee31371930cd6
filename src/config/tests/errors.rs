//! Bad files. `reports/` holds most cases: `=== title`, a file, `---`, and its whole report.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::config::text::MAX_FILE_SIZE;

#[test]
fn reports_are_as_recorded() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/config/tests/reports");
    let (mut cases, mut wrong) = (0, Vec::new());
    for file in folder.read_dir().unwrap() {
        for case in std::fs::read_to_string(file.unwrap().path())
            .unwrap()
            .split("=== ")
            .skip(1)
        {
            let (title, case) = case.split_once('\n').unwrap();
            let (text, expected) = case.split_once("---\n").unwrap();
            let actual = read(text).map_or_else(
                |errors| errors.to_string(),
                |config| {
                    format!("accepted\n{}", config.warnings)
                        .trim_end()
                        .to_owned()
                },
            );
            assert!(!actual.contains(HUSH), "{title} shows a secret:\n{actual}");
            if actual != expected.trim_end() {
                wrong.push(format!("=== {title}\n{text}---\n{actual}\n"));
            }
            cases += 1;
        }
    }
    assert!(
        cases > 0 && wrong.is_empty(),
        "these now read:\n\n{}",
        wrong.join("\n")
    );
}

#[test]
fn an_empty_or_missing_file_is_an_error() {
    assert!(report(" \r\n").contains("ringway.toml: the file is empty"));
    let missing = crate::config::load(Path::new("no/such.toml"))
        .unwrap_err()
        .to_string();
    assert!(
        missing.contains("no/such.toml: cannot read the file: No such file"),
        "{missing}"
    );
}

#[test]
fn other_encodings_are_named() {
    let latin1 = [pool("").as_bytes(), b"# caf\xe9\n"].concat();
    assert!(report(latin1).contains("ringway.toml:5:6: this is not UTF-8"));
    assert!(report(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
    assert!(report(b"\xff\xfea\0\n").contains("not valid UTF-16"));
    assert!(report([pool("").as_bytes(), b"w\0a\0"].concat()).contains("UTF-16 is appended"));
}

#[test]
fn places_count_characters_whatever_the_line_ending() {
    let text = pool("upstreams = [{ name = \"é\", address = \"a\", weight = -1 }]");
    let expected = report(&text);
    assert!(
        expected.contains("ringway.toml:3:52: `weight`"),
        "{expected}"
    );
    assert_eq!(
        report(format!("\u{feff}{}", text.replace('\n', "\r\n"))),
        expected
    );
}

#[test]
fn a_report_cannot_steer_the_terminal() {
    let report = report(pool("\"\\u001b[2J\\nforged\" = 1\n# \x1b[2J"));
    assert!(
        !report.contains('\x1b') && !report.contains("\nforged"),
        "{report:?}"
    );
}

#[test]
fn reports_are_bounded() {
    let one_line = report(pool(&format!(
        "upstreams = [{}]",
        "\"a:b\", ".repeat(10_000)
    )));
    assert!(one_line.ends_with("and at least 9800 more errors"));
    assert!(one_line.len() < 200_000, "{}", one_line.len());
    assert!(report(format!("a = {}", "[".repeat(100_000))).len() < 2000);
    assert!(report("]\n".repeat(20_000)).len() < 100_000);
}

#[test]
fn the_stated_limits_hold_from_both_sides() {
    let upstreams = |count: usize| {
        let list: String = (0..count).map(|n| format!("\"u{n}\",")).collect();
        format!("upstreams = [{list}]\n")
    };
    let routes = |count: usize| -> String {
        (0..count)
            .map(|n| format!("[[routes]]\npath = \"/{n}\"\npool = \"api\"\n"))
            .collect()
    };
    let large = valid(pool(&(upstreams(20_000) + &routes(20_000))));
    assert_eq!(
        (large.pools[0].upstreams.len(), large.routes.len()),
        (20_000, 20_000)
    );
    assert!(
        report(pool(&upstreams(20_001))).contains("20001 entries are more than the limit of 20000")
    );
    assert!(
        report(pool(&routes(20_001))).contains("20001 entries are more than the limit of 20000")
    );
    let two_pools = pool(&format!(
        "{}[pools.b]\n{}{}",
        upstreams(20_000),
        upstreams(1),
        routes(1)
    ));
    assert!(report(two_pools).contains("together have more than the limit of 20000 upstreams"));
    assert!(report("#".repeat(MAX_FILE_SIZE + 1)).contains("larger than the limit of 4 MiB"));
    let endless = crate::config::load(Path::new("/dev/zero"))
        .unwrap_err()
        .to_string();
    assert!(
        endless.contains("larger than the limit of 4 MiB"),
        "{endless}"
    );
}

#[test]
fn a_large_file_past_a_limit_is_refused_before_it_is_parsed() {
    let lines = |count, line: fn(usize) -> String| (0..count).map(line).collect::<String>();
    for (text, cause) in [
        (
            pool(&format!("upstreams = [{}]", "'a:1',".repeat(50_000))),
            "`upstreams`: 50000 entries",
        ),
        (
            pool(&format!(
                "upstreams = [{}]",
                "{ name = 'a' },\n".repeat(20_001)
            )),
            "`upstreams`: 20001 entries",
        ),
        (
            lines(20_001, |_| "[[pools.a.upstreams]]\nname = 'a'\n".into()),
            "`upstreams`: 20001 entries",
        ),
        (
            lines(10_001, |n| format!("[pools.p{n}]\n[pools.'p{n}'.health]\n")),
            "`pools`: 10001 entries",
        ),
        (
            lines(9000, |n| {
                format!("pools.p{n}.upstreams = ['a', 'b', 'c']\n")
            }),
            "limit of 20000 upstreams",
        ),
        (
            lines(11, |_| {
                format!("[[routes]]\nhost = [{}]\n", "'a',".repeat(10_000))
            }),
            "limit of 100000 hosts",
        ),
        (
            lines(1001, |_| "[[routes]]\nwhen.path.match = 'a'\n".into()),
            ":2002:11: the file has more than the limit of 1000 regexes",
        ),
        (
            lines(30_000, |n| format!("key{n} = 1.5\n")),
            ":1:1: this is the first of 30000 unknown",
        ),
        (
            format!("workers = [[{}]]", "1,".repeat(150_000)),
            "first of 150001 unknown",
        ),
        (
            lines(17_000, |_| {
                format!("[[routes]]\nkey = [{}]\n", "{from=1},".repeat(16))
            }),
            "more than the limit of 262144 tables",
        ),
    ] {
        // The parser would report this line too.
        let report = report(text + "\n=\n");
        assert!(
            report.contains(cause) && !report.contains("TOML"),
            "{cause}: {report:.300}"
        );
    }
    let spread = lines(3000, |n| {
        format!(
            "[[routes]]\npath = '/{n}'\nwhen.method = ['GET']\n[routes.request_headers.set]\nA{n} = 'b'\nC = {{ from = 'ip' }}\n"
        )
    });
    assert!(spread.len() > 256 << 10);
    assert_eq!(valid(pool(&spread)).routes.len(), 3000);
}

#[test]
fn a_large_file_may_end_in_a_table_that_is_at_its_limit() {
    let fields: String = (0..32).map(|n| format!("f{n} = 'ip'\n")).collect();
    let text = pool(&format!("{}\n[log.fields]\n{fields}", "#".repeat(300_000)));
    assert_eq!(valid(text).log.fields.len(), 32);
}

#[test]
fn a_syntax_error_reads_the_same_in_a_large_file() {
    let deep = format!("key = {}{}", "[".repeat(101), "]".repeat(101));
    for line in [
        "key",
        "key = ['ip' 'uri']",
        "key = ['ip',,]",
        "[a] b",
        &deep,
    ] {
        let small = pool(line);
        let large = report(format!("{small}{}", "#".repeat(300_000)));
        assert!(large.contains("invalid TOML"), "{large}");
        assert!(report(small).contains(&large), "{large}");
    }
}

#[test]
fn repeated_tokens_and_slots_give_a_bounded_number_of_errors() {
    for (algorithm, list) in [
        ("tokens", format!("[{}]", "1,".repeat(60_000))),
        ("slots", format!("'{}0'", "0-16383,".repeat(60_000))),
    ] {
        let report = report(pool(&format!(
            "algorithm = '{algorithm}'\nupstreams = [{{ address = 'a:1', {algorithm} = {list} }}]"
        )));
        assert!(report.contains(" twice"), "{report:.300}");
        assert!(report.ends_with("and at least 56 more errors"));
    }
}

#[test]
fn tables_of_a_fixed_size_count_towards_a_limit() {
    let pools = |count| {
        let pool = |n| format!("[pools.p{n}]\nalgorithm = 'maglev'\nupstreams = 'a:1'\n");
        format!(
            "{LISTENER}routes.pool = 'p0'\n{}",
            (0..count).map(pool).collect::<String>()
        )
    };
    assert_eq!(valid(pools(2560)).pools.len(), 2560);
    assert!(report(pools(2561)).contains("more than the limit of 640 MiB"));
}

const WITH_SECRETS: &str = r#"[[listeners]]
address = "127.0.0.1:8080"
[admin]
token = "hunter2"
[[routes]]
request_headers = { set = { X-Api = "hunter2" }, remove = "X-B" }
[pools.a]
pin = { cookie = "c", secret = "hunter2", max_age = 5 }
upstreams = ["a:1", { address = "b:2", weight = 2 }]
[pools.b.pin]
secret = [
  "hunter2",
  "hunter2",
]
"#;

#[test]
fn a_condition_on_an_api_key_is_masked() {
    for source in ["header:X-Api-Key", "query:api_key", "query:apikey"] {
        let when = format!("[[routes]]\nwhen = {{ '{source}' = '{HUSH}', scheme = 'ftp' }}");
        let report = report(pool(&when));
        assert!(
            report.contains("'ftp'") && !report.contains(HUSH),
            "{report}"
        );
    }
}

#[test]
fn no_single_slip_shows_a_secret() {
    for at in 0..WITH_SECRETS.len() {
        let (before, after) = WITH_SECRETS.split_at(at);
        let in_a_word = |c: char| c.is_alphabetic() || c == '-';
        // A name that is cut in two no longer marks its value as a secret.
        let count = if before.ends_with(in_a_word) && after.starts_with(in_a_word) {
            1
        } else {
            usize::MAX
        };
        let inserted = [
            "x", "\"", "'", "\n", " ", ",", "=", "#", "[", "]", "{", "}", "\\",
        ];
        let slips = inserted
            .iter()
            .take(count)
            .map(|slip| format!("{before}{slip}{after}"));
        for text in slips.chain([format!("{before}{}", &after[1..])]) {
            let report = report(&text);
            assert!(!report.contains(HUSH), "{text}\n{report}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::with_cases(500)
    })]

    #[test]
    fn any_damage_gives_a_config_or_an_error(
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..8usize, r#"[\]\[{}"'=,.$:\n é😀0-9a-z-]{0,4}"#), 1..5),
    ) {
        let mut bytes = published::full_example_with_everything_on().into_bytes();
        for (at, removed, inserted) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + removed), inserted.bytes());
        }
        if let Err(errors) = read(bytes) {
            prop_assert!(errors.to_string().starts_with("error: conf/ringway.toml"));
        }
    }
}
