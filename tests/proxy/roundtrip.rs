//! Whatever request comes in, the upstream reads that one request and no other.

use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::support::{Echo, H2Client, Ringway, h2_send, pool};

const CASES: u64 = 200;

/// Text that would end a message or begin another, if it were ever taken for framing.
const TRAPS: [&str; 5] = [
    "\r\n",
    "0\r\n\r\n",
    "GET /other HTTP/1.1\r\nHost: a\r\n\r\n",
    "Content-Length: 3",
    "x",
];

#[derive(Debug)]
struct Case {
    method: &'static str,
    target: String,
    fields: Vec<(String, String)>,
    pieces: Vec<Vec<u8>>,
    is_sized: bool,
    trailer: Option<String>,
}

impl Case {
    fn new(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let text = |rng: &mut Rng, alphabet: &str| -> String {
            let alphabet: Vec<_> = alphabet.chars().collect();
            (0..rng.usize(..20))
                .map(|_| *rng.choice(&alphabet).unwrap())
                .collect()
        };
        let value = |rng: &mut Rng| text(rng, "ab \t:,;=\"é0").trim().to_owned();
        let field = |rng: &mut Rng| {
            (
                format!("f{}", text(rng, "a-_.!~").get(..2).unwrap_or("")),
                value(rng),
            )
        };
        let piece = |rng: &mut Rng| {
            rng.choice(TRAPS)
                .unwrap()
                .repeat(rng.choice([1, 2, 900]).unwrap())
                .into_bytes()
        };
        let is_sized = rng.bool();
        Self {
            method: rng
                .choice(["GET", "POST", "PUT", "DELETE", "PURGE"])
                .unwrap(),
            target: format!("/{}", text(rng, "a/.%0d?&=+;:@")),
            fields: (0..rng.u8(..8)).map(|_| field(rng)).collect(),
            pieces: (0..rng.u8(..4)).map(|_| piece(rng)).collect(),
            is_sized,
            trailer: (!is_sized && rng.bool()).then(|| value(rng)),
        }
    }

    fn head(&self) -> Vec<(String, String)> {
        let length = self.is_sized.then(|| {
            (
                "content-length".into(),
                self.pieces.concat().len().to_string(),
            )
        });
        self.fields.iter().cloned().chain(length).collect()
    }

    fn as_http1(&self) -> Vec<u8> {
        let fields: String = self
            .head()
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        let head = format!(
            "{} {} HTTP/1.1\r\nHost: a\r\n{fields}",
            self.method, self.target
        );
        if self.is_sized {
            return [head.as_bytes(), b"\r\n", &self.pieces.concat()].concat();
        }
        let mut bytes = format!("{head}Transfer-Encoding: chunked\r\n\r\n").into_bytes();
        for piece in &self.pieces {
            bytes.extend([format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat());
        }
        let trailer = self
            .trailer
            .as_ref()
            .map(|value| format!("sum: {value}\r\n"));
        [
            bytes,
            format!("0\r\n{}\r\n", trailer.unwrap_or_default()).into(),
        ]
        .concat()
    }

    #[track_caller]
    fn assert_is_all_that_came_to(&self, echo: &Echo) {
        let [request] = &std::mem::take(&mut echo.seen().requests)[..] else {
            panic!("not one request for {self:?}");
        };
        assert_eq!(
            request.line,
            format!("{} {} HTTP/1.1", self.method, self.target)
        );
        let theirs = request
            .headers
            .iter()
            .filter(|(name, _)| name.starts_with('f'));
        let mut theirs: Vec<_> = theirs
            .map(|(name, value)| (name.clone(), String::from_utf8_lossy(value).into_owned()))
            .collect();
        let mut ours = self.fields.clone();
        // Only the order of fields that share a name has meaning.
        ours.sort_by(|a, b| a.0.cmp(&b.0));
        theirs.sort_by(|a, b| a.0.cmp(&b.0));
        assert_eq!(theirs, ours);
        assert!(request.body == self.pieces.concat(), "{self:?}");
        assert_eq!(request.trailer("sum"), self.trailer.as_deref());
    }
}

#[tokio::test]
async fn any_http1_request_arrives_as_itself() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut client = proxy.connect().await;
    for case in (0..CASES).map(Case::new) {
        assert_eq!(client.ask(case.as_http1()).await.status(), 200, "{case:?}");
        case.assert_is_all_that_came_to(&echo);
    }
    assert_eq!(echo.seen().connections, 1);
}

#[tokio::test]
async fn any_http2_request_arrives_as_itself() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let client = H2Client::connect(proxy.listeners[0]).await;
    for case in (0..CASES).map(Case::new) {
        let head = case.head();
        let head: Vec<_> = head
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        let (response, mut upload) = client.open(case.method, &case.target, &head, false).await;
        for piece in &case.pieces {
            assert!(h2_send(&mut upload, piece).await);
        }
        match &case.trailer {
            Some(value) => {
                let field = (
                    HeaderName::from_static("sum"),
                    HeaderValue::from_bytes(value.as_bytes()).unwrap(),
                );
                upload.send_trailers(HeaderMap::from_iter([field])).unwrap();
            }
            // The stream may be over already, if its length was given.
            None => drop(upload.send_data(Bytes::new(), true)),
        }
        assert_eq!(
            H2Client::response(response).await.unwrap().status(),
            200,
            "{case:?}"
        );
        case.assert_is_all_that_came_to(&echo);
    }
    assert_eq!(echo.seen().connections, 1);
}
