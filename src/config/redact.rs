//! Masks secrets in the lines that errors quote.
//!
//! It works on tokens, not on the parsed file, because the lines worth quoting are the broken
//! ones: a secret with no quotes, under a misspelt key, or in a list that lacks a comma.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::text::Span;

/// The characters of `text`, with a `*` for each one that is in `hidden` or may be a secret's.
pub fn mask(text: &str, mut hidden: Vec<Span>) -> Vec<char> {
    hidden.extend(suspects(text));
    hidden.sort_by_key(|span| span.start);
    let mut hidden = hidden.into_iter().peekable();
    let mask = |(at, c): (usize, char)| {
        while hidden.next_if(|span| span.end <= at).is_some() {}
        let covered = hidden.peek().is_some_and(|span| span.start <= at);
        let kept = matches!(c, '\n' | '\r' | '"' | '\'');
        if covered && !kept { '*' } else { c }
    };
    text.char_indices().map(mask).collect()
}

/// Whether a key of this name, rightly spelt or not, may hold a secret.
pub fn is_sensitive(key: &str) -> bool {
    let key = key.trim_matches(['"', '\'', ':']).to_ascii_lowercase();
    let near = |word: &str| key.len() < 16 && strsim::osa_distance(&key, word) <= 1;
    // `tokens` are places on Cassandra's ring, and these three hold header values.
    let holds_headers = matches!(key.as_str(), "set" | "add" | "headers");
    key != "tokens" && (holds_headers || names_a_secret(&key) || near("token") || near("secret"))
}

fn names_a_secret(text: &str) -> bool {
    const WORDS: [&str; 9] = [
        "token",
        "secret",
        "passw",
        "authorization",
        "bearer",
        "private key",
        "api-key",
        "api_key",
        "apikey",
    ];
    let text = text.to_ascii_lowercase();
    WORDS.iter().any(|word| text.contains(word))
}

fn suspects(text: &str) -> Vec<Span> {
    let mut scan = Scan::default();
    let mut tokens = Source::new(text)
        .lex()
        .filter(|token| token.kind() != TokenKind::Whitespace)
        .peekable();
    while let Some(token) = tokens.next() {
        let span = token.span().start()..token.span().end();
        let before_equals = tokens
            .peek()
            .is_some_and(|next| next.kind() == TokenKind::Equals);
        scan.token(token.kind(), &text[span.clone()], span, before_equals);
    }
    scan.hidden
}

#[derive(Default)]
struct Scan {
    hidden: Vec<Span>,
    /// Brackets and braces now open.
    depth: usize,
    /// The depth of the sensitive key whose value is being read.
    secret_at: Option<usize>,
    /// Whether that key has had any value yet; one may have slipped to the next line.
    secret_begun: bool,
    /// Inside a `[….set]` table, where every value is sensitive.
    in_secret_table: bool,
    in_header: bool,
    line_begun: bool,
    line_has_secret: bool,
}

impl Scan {
    fn token(&mut self, kind: TokenKind, text: &str, span: Span, before_equals: bool) {
        match kind {
            TokenKind::Newline => {
                if self.secret_begun {
                    self.end_secret();
                }
                (self.in_header, self.line_begun, self.line_has_secret) = (false, false, false);
                return;
            }
            TokenKind::Comment
                if self.line_has_secret
                    || self.secret_at.is_some()
                    || names_a_secret(text)
                    || swallows_a_secret(text) =>
            {
                self.hidden.push(span.start + 1..span.end);
            }
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => {
                if self.depth == 0 && !self.line_begun && self.secret_at.is_none() {
                    (self.in_header, self.in_secret_table) = (true, false);
                }
                self.depth += 1;
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                self.depth = self.depth.saturating_sub(1);
            }
            TokenKind::Equals if self.in_secret_table => self.begin_secret(),
            TokenKind::Comment | TokenKind::Equals | TokenKind::Dot | TokenKind::Comma => {}
            _ => self.word(kind, text, span, before_equals),
        }
        self.line_begun = true;
    }

    fn word(&mut self, kind: TokenKind, text: &str, span: Span, before_equals: bool) {
        // A stray quote or comma splits a secret, so only a plain `key =` is taken to end one.
        if before_equals && is_plain_key(text) && self.secret_begun {
            self.end_secret();
        }
        if self.secret_at.is_some() {
            // An unclosed string goes on in the next line.
            self.secret_begun =
                kind == TokenKind::Atom || text.len() > 1 && text.ends_with(['"', '\'']);
            if !(is_reference(text) || before_equals && is_plain_key(text)) {
                self.hide(span);
            }
        } else if self.in_header {
            self.in_secret_table = is_sensitive(text);
        } else if (before_equals || kind == TokenKind::Atom) && is_sensitive(text) {
            self.begin_secret();
            // As in YAML's `token:abc`, which is one word here.
            if let Some(colon) = text.find(':') {
                self.hide(span.start + colon + 1..span.end);
            }
        } else if text.contains("PRIVATE KEY") || swallows_a_secret(text) {
            self.hide(span);
            self.begin_secret();
            self.secret_begun = true;
            self.depth += usize::from(text.trim_end().ends_with('['));
        } else if self.depth == 0 && !self.line_begun && kind != TokenKind::Atom && !before_equals {
            // An entry of a list that has lost its first line, and with it its name.
            self.hide(span);
        } else if let Some(at) = text.rfind('@') {
            // A URL's user and password.
            let start = text[..at].find("://").map_or(0, |scheme| scheme + 3);
            self.hide(span.start + start..span.start + at);
        }
    }

    fn hide(&mut self, span: Span) {
        self.hidden.push(span);
        self.line_has_secret = true;
    }

    fn begin_secret(&mut self) {
        if self.secret_at.is_none() {
            (self.secret_at, self.secret_begun) = (Some(self.depth), false);
        }
    }

    fn end_secret(&mut self) {
        self.secret_at.take_if(|depth| self.depth <= *depth);
    }
}

/// With a quote missing earlier, `, secret = ` is inside a string and the secret outside it.
fn swallows_a_secret(text: &str) -> bool {
    let mut before_each_equals = text.rsplit('=').skip(1);
    before_each_equals.any(|before| {
        let key = before.trim_end().rsplit([' ', ',', '{', '\n', '.']).next();
        key.is_some_and(is_sensitive)
    })
}

fn is_plain_key(text: &str) -> bool {
    // Base64 ends in `=` too, but is long, or has digits.
    text.len() <= 20
        && text
            .bytes()
            .all(|b| b.is_ascii_alphabetic() || b == b'_' || b == b'-')
}

/// `"${NAME}"` only says where the secret is kept, which is what the reader needs to see.
fn is_reference(text: &str) -> bool {
    let name = text.trim_matches(['"', '\'']).strip_prefix("${");
    name.and_then(|name| name.strip_suffix('}'))
        .is_some_and(super::env::is_variable_name)
}
