use std::io::Cursor;

use super::*;

/// Gives a byte at a time, so that every line end and character is split between reads.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(1).read(buffer)
    }
}

fn read(bytes: impl Read + 'static) -> Result<Vec<(u64, String)>, Error> {
    read_column(bytes, None)
}

fn read_column(
    bytes: impl Read + 'static,
    column: Option<&str>,
) -> Result<Vec<(u64, String)>, Error> {
    let column = column.map(|column| column.parse().unwrap());
    let mut file = KeyFile::new("keys".into(), Box::new(bytes), column).unwrap();
    let mut keys = Vec::new();
    while let Some(lines) = file.batch()? {
        keys.extend(lines.into_iter().map(|line| (line.line, line.key)));
    }
    Ok(keys)
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_keys() {
    let expected = [
        (1, "zoë".to_owned()),
        (3, "a b".to_owned()),
        (4, "🔑".to_owned()),
    ];
    for text in [
        "zoë\n\na b\n🔑\n",
        "zoë\r\n \t\r\n a b \r\n🔑",
        "zoë\r\ra b\r🔑\r\u{1a}",
        "\u{feff}zoë\n\n\u{feff}a b\n🔑\n\n",
    ] {
        for bytes in [
            text.into(),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
        ] {
            assert_eq!(
                read(Cursor::new(bytes.clone())).unwrap(),
                expected,
                "{bytes:?}"
            );
            assert_eq!(
                read(Trickle(Cursor::new(bytes))).unwrap(),
                expected,
                "{text:?}"
            );
        }
    }
    assert_eq!(read(io::empty()).unwrap(), []);
}

#[test]
fn what_is_not_unicode_is_refused_by_line() {
    for (bytes, cause) in [
        (&b"a\nzo\xEB\n"[..], "keys, line 2: this is neither"),
        (b"\xFF\xFE\0\0a\0\0\0", "keys, line 1: this is neither"),
        (b"\xFF\xFEa\0\n\0\x00\xD8", "keys, line 2: this is neither"),
    ] {
        assert!(matches!(read(bytes), Err(Error::Failed(text)) if text.starts_with(cause)));
    }
}

#[test]
fn an_endless_line_is_refused() {
    assert!(matches!(read(io::repeat(b'k')), Err(Error::Failed(text)) if text.contains("256 KiB")));
}

/// The keys, or the error, which must not depend on how the bytes arrive.
fn column(bytes: impl Into<Vec<u8>>, column: &str) -> String {
    let bytes = Cursor::new(bytes.into());
    let show = |result: Result<Vec<(u64, String)>, Error>| match result {
        Ok(keys) => Vec::from_iter(keys.into_iter().map(|(_, key)| key)).join(" "),
        Err(error) => format!("{error:?}"),
    };
    let whole = show(read_column(bytes.clone(), Some(column)));
    assert_eq!(whole, show(read_column(Trickle(bytes), Some(column))));
    whole
}

#[test]
fn every_way_of_saving_a_table_gives_the_same_keys() {
    for text in [
        "plan,user_id\nfree,u1\npaid,\"u2\"",
        "\u{feff}\"plan\",\"user_id\"\r\n\"free\",\"u1\"\r\n\"paid\",\"u2\"\r\n",
        "plan;user_id;price\rfree;u1;0,0\rpaid;u2;9,5\r",
        "sep=;\nplan;user_id\nfree, really;u1\npaid, really;u2\n",
        "plan\tuser_id\nfree, really\tu1\n\tu2\n",
        "plan | user_id\nfree | u1\npaid | u2\n",
        "Plan, User ID\nfree, \"u1\"\npaid,=\"u2\"\n",
        "Users,,\n,,\n\nplan,user_id,\nfree,u1,\n,,\npaid,u2,\n,,\n",
        "Users\n\nplan,user_id\n\"two\r\n\r\n\"\"lines\"\", and more\",u1\n# a note\nnone,\npaid,u2,,\n",
        "plan,user_id\nfree,u1\n\u{feff}plan,user_id\npaid,u2\n\u{1a}",
    ] {
        for bytes in [text.into(), utf16(text, u16::to_le_bytes)] {
            for name in ["user_id", "2"] {
                assert_eq!(column(bytes.clone(), name), "u1 u2", "{name} of {text:?}");
            }
        }
    }
    assert_eq!(column(*b"caf\xE9,id\ncr\xE8me,u1\n", "id"), "u1");
    assert_eq!(column("id\n\"a,b\"\nc;d\n", "id"), "a,b c;d");
    assert_eq!(column("\n\n", "id"), "");
}

#[test]
fn by_number_the_first_row_is_a_key_unless_it_looks_like_a_header() {
    assert_eq!(column("u1,free\nu2,paid\n", "1"), "u1 u2");
    assert_eq!(column("alice,free\ndavid,paid\n", "1"), "alice david");
    assert_eq!(column("userId,plan\nalice,free\n", "1"), "alice");
    assert_eq!(column("Kunde;Tarif\nk1;frei\n", "1"), "k1");
}

#[test]
fn a_key_that_a_spreadsheet_may_have_made_is_warned_of() {
    for (row, warning) in [
        ("1001.0,1", Some("line 3 has a key such as 12.0")),
        ("1.23E+15,1", Some("line 3 has a key such as 1.23E+15")),
        ("Total:,7", Some("line 3 has what looks like a total")),
        ("10.0.0.0,1", None),
        ("1.05,1", None),
    ] {
        let bytes = Box::new(Cursor::new(format!("id,spend\nu1,6\n{row}\n")));
        let mut file = KeyFile::new("keys".into(), bytes, "id".parse().ok()).unwrap();
        let mut warnings = Vec::new();
        while !file.lines.has_ended() {
            assert!(file.read(&mut warnings).is_ok());
        }
        assert_eq!(warnings.len(), usize::from(warning.is_some()), "{row}");
        assert!(warning.is_none_or(|start| warnings[0].starts_with(start)));
    }
}

#[test]
fn a_long_table_keeps_its_rows_and_line_numbers() {
    let rows = (0..20_000).map(|n| format!("\"a\nb\",u{n}\n\n"));
    let text: String = ["note,id\n".to_owned()].into_iter().chain(rows).collect();
    let expected: Vec<_> = (0..20_000).map(|n| (2 + 3 * n, format!("u{n}"))).collect();
    assert!(read_column(Cursor::new(text), Some("id")).unwrap() == expected);
}

#[test]
fn a_table_that_cannot_be_read_for_sure_is_refused() {
    for (bytes, name, cause) in [
        (&b"a,b\n1,2\n"[..], "id", "the first row has `a`, `b`"),
        (b"a,b\n1,2\n", "3", "no column 3; the last is 2"),
        (b"id,id\n1,2\n", "id", "columns 1 and 2 are both"),
        (b"1,2;3\n4,5;6\n", "1", "sep=;"),
        (b"id,b\n1,\"2\n3,4\n", "id", "line 2: a quote opens"),
        (b"\"id,b\n1,2\n", "id", "line 1: a quote opens"),
        (b"id,b\n\"1,2\n3\",4\n", "id", "line 2: the key holds"),
        (b"name,id\nDoe, J,u1\n", "id", "line 2: this row has more"),
        (b"id,b\nzo\xEB,2\n", "id", "line 2: this is neither"),
        (b"PK\x03\x04\0", "id", "save the sheet as CSV"),
    ] {
        let found = column(bytes, name);
        assert!(found.contains(cause), "{found}");
    }
    for start in ["id,b\n1,\"", "\""] {
        let endless = Cursor::new(start).chain(io::repeat(b'\n'));
        let found = format!("{:?}", read_column(endless, Some("id")));
        assert!(found.contains("is not closed"), "{found}");
    }
}
