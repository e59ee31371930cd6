//! Performs a transcript's steps.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use super::facts;
use crate::support::{Authority, Conn, Echo, Message, Port, Ringway, Setup, eventually};

/// In answers this is a sentence, where in logs it is a name.
const PROSE: &[&str] = &["reason"];

const SECRETS: [(&str, &str); 3] = [
    ("PIN_SECRET", "a secret that the release signed with"),
    ("OLD_PIN_SECRET", "the secret that came before it"),
    ("RINGWAY_TEST_TOKEN", "a-token-for-the-admin-listener"),
];

/// Keys whose bytes depend on how a source is decoded, trimmed or split.
const AWKWARD_KEYS: &str = "user:1 User:1 a%20b a+b a%2Bb a%2Fb %41 %zz caf%C3%A9 %FF a,b a=b \
    a.b %7Btag%7Dx 007 0123456789abcdef0123456789abcdef0";

pub struct Stage {
    program: Option<PathBuf>,
    /// Where commands run.
    desk: Setup,
    proxy: Option<Ringway>,
    /// How many the proxy has had.
    requests: usize,
    up: Echo,
    down: Port,
}

impl Stage {
    /// With no `program`, it runs today's binary.
    pub fn new(program: Option<PathBuf>) -> Self {
        let mut stage = Self {
            program,
            desk: Setup::new(""),
            proxy: None,
            requests: 0,
            up: Echo::start("echo"),
            down: Port::reserve(),
        };
        stage.desk = stage.setup("");
        let authority = Authority::generate();
        let identity = authority.issue(&["a.test"]);
        fs::create_dir(stage.desk.path("tls")).unwrap();
        for name in ["api", "wildcard", "me", "ca", "clients"] {
            let write = |end, pem| stage.desk.write(&format!("tls/{name}.{end}"), pem);
            write("pem", identity.cert.pem());
            write("key", identity.key.serialize_pem());
        }
        stage
    }

    /// | Step | Input | What it does |
    /// |---|---|---|
    /// | `write FILE` | its content | Writes a file for commands to read. |
    /// | `check` | a config | Checks it, and locates some keys in each pool. |
    /// | `ringway ARGUMENTS` | | Runs a command. |
    /// | `start [ARGUMENTS]`, `reload` | a config | Gives the proxy that config. |
    /// | `edit` | a config | Replaces the proxy's file, and no more. |
    /// | `request METHOD TARGET` | headers | Sends it to the proxy. |
    /// | `admin METHOD TARGET [BODY]` | headers | Sends it to the admin listener. |
    /// | `visit COOKIE` | | Sends a request with that cookie, and one fixed key. |
    /// | `place` | a pool's settings | Asks the proxy for the owners of keys from every source. |
    /// | `copy`, `access log`, `log MESSAGE` | | Looks at what the proxy has sent or written. |
    ///
    /// `${UP}` is the address of an upstream that answers, `${DOWN}` of one that does not, and
    /// `${ADMIN}` of the admin listener.
    pub async fn perform(&mut self, action: &str, input: &str) -> Vec<String> {
        let (mut action, mut input) = (action.to_owned(), input.to_owned());
        for (name, value) in self.variables() {
            (action, input) = (action.replace(name, &value), input.replace(name, &value));
        }
        let words: Vec<_> = action.split(' ').collect();
        let facts = match words[..] {
            ["check"] => self.check(&input).await,
            ["ringway", ..] => self.command(&words[1..]).await,
            ["request", method, target] => self.request(method, target, &input).await,
            ["admin", method, target, ..] => {
                let body = words[3..].join(" ");
                self.admin(method, target, &input, &body).await
            }
            ["visit", cookie] => self.visit(cookie).await,
            ["place"] => self.place(&input).await,
            ["copy"] => self.copy().await,
            ["access", "log"] => self.access_log().await,
            ["log", ..] => self.log(&words[1..].join(" ")).await,
            _ => {
                self.arrange(&words, &input).await;
                Vec::new()
            }
        };
        let mut distinct = Vec::new();
        for mut fact in facts {
            for (name, value) in self.variables() {
                fact = fact.replace(&value, name);
            }
            if !distinct.contains(&fact) {
                distinct.push(fact);
            }
        }
        distinct
    }

    async fn arrange(&mut self, words: &[&str], input: &str) {
        match words {
            ["write", file] => self.desk.write(file, input),
            ["start"] => self.start(self.setup(input)).await,
            ["start", arguments @ ..] => self.start(self.setup(input).arguments(arguments)).await,
            ["reload"] => self.reload(input).await,
            ["edit"] => self.proxy().setup.configure(input),
            _ => panic!("no such step: {words:?}"),
        }
    }

    fn variables(&self) -> Vec<(&'static str, String)> {
        let mut variables = vec![
            ("${UP}", self.up.address().to_string()),
            ("${DOWN}", self.down.address.to_string()),
            ("${FOLDER}", self.desk.path("").display().to_string()),
            ("${VERSION}", format!("{:?}", env!("CARGO_PKG_VERSION"))),
        ];
        variables.extend(self.proxy.iter().map(|p| ("${ADMIN}", p.admin.to_string())));
        variables
    }

    fn setup(&self, config: &str) -> Setup {
        let mut setup = Setup::new(config);
        for (name, value) in SECRETS {
            setup = setup.env(name, value);
        }
        match &self.program {
            Some(program) => setup.program(program),
            None => setup,
        }
    }

    fn proxy(&self) -> &Ringway {
        self.proxy.as_ref().expect("a `start` step")
    }

    async fn start(&mut self, setup: Setup) {
        let mut proxy = setup.start().await;
        proxy.allow_error("reload failed");
        (self.proxy, self.requests) = (Some(proxy), 0);
    }

    async fn reload(&self, config: &str) {
        self.proxy().reload(config).await;
        eventually("the first health checks", async || {
            let status = self.proxy().admin_get("/status").await;
            !status.text().contains("\"starting\"")
        })
        .await;
    }

    async fn check(&self, config: &str) -> Vec<String> {
        self.desk.write("ringway.toml", config);
        let mut facts = self.command(&["check"]).await;
        let config: toml::Table = config.parse().unwrap();
        for pool in config["pools"].as_table().unwrap().keys() {
            let locate = ["locate", "--json", "--pool", pool];
            let keys = AWKWARD_KEYS.split_whitespace().take(6);
            let arguments: Vec<_> = locate.into_iter().chain(keys).collect();
            let output = self.desk.command(&arguments).await;
            let answers = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
            let owners: Vec<_> = answers.map(|a| a.unwrap()["upstreams"][0].take()).collect();
            // A pool that discovers its upstreams has none to name.
            if !owners.is_empty() {
                facts.push(format!("{pool}: {}", Value::from(owners)));
            }
        }
        facts
    }

    async fn command(&self, arguments: &[&str]) -> Vec<String> {
        let in_folder = |word: &&str| match self.desk.path(word) {
            path if path.is_file() => path.display().to_string(),
            _ => word.to_string(),
        };
        let words: Vec<_> = arguments.iter().map(in_folder).collect();
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let output = self.desk.command(&words).await;
        let text = String::from_utf8(output.stdout).unwrap();
        let mut facts = vec![format!("exit {}", output.status.code().unwrap())];
        let documents = serde_json::Deserializer::from_str(&text).into_iter::<Value>();
        match arguments {
            ["schema"] => documents.for_each(|d| facts::of_schema("", &d.unwrap(), &mut facts)),
            [.., "--help"] => facts.extend(facts::of_help(&text)),
            [.., "--json"] => {
                facts.extend(documents.flat_map(|d| facts::of_json(&d.unwrap(), PROSE)));
            }
            // The rest is for people, and may be reworded.
            _ => {}
        }
        facts
    }

    async fn request(&mut self, method: &str, target: &str, headers: &str) -> Vec<String> {
        let before = self.up.seen().requests.len();
        let mut conn = self.proxy().connect().await;
        let response = conn.call(method, target, &pairs(headers), b"").await;
        self.requests += 1;
        let mut facts = vec![format!("status {}", response.status())];
        facts.extend(facts::of_headers("client", &response));
        if let Some(request) = self.up.seen().requests[before..]
            .iter()
            .find(|r| !is_copy(r))
        {
            facts.push(format!("upstream gets {}", request.line));
            facts.extend(facts::of_headers("upstream", request));
        }
        facts
    }

    async fn visit(&self, cookie: &str) -> Vec<String> {
        let headers = [("Key", "user:123"), ("Cookie", cookie)];
        let response = self.proxy().get("/", &headers).await;
        let owner = response.header("owner").unwrap_or("nobody");
        let set = response.header("set-cookie").map(facts::without_seed);
        vec![format!(
            "{owner} sets {}",
            set.as_deref().unwrap_or("nothing")
        )]
    }

    async fn admin(&self, method: &str, target: &str, headers: &str, body: &str) -> Vec<String> {
        let headers = [vec![("Host", "localhost")], pairs(headers)].concat();
        let mut conn = Conn::connect(self.proxy().admin).await;
        let response = conn.call(method, target, &headers, body.as_bytes()).await;
        let kind = response.header("content-type").unwrap_or_default();
        let mut facts = vec![format!("status {}, {kind}", response.status())];
        if target == "/metrics" {
            facts.extend(facts::of_metrics(&response.text()));
        } else if kind.contains("json") {
            facts.extend(facts::of_json(&response.json(), PROSE));
        }
        facts
    }

    /// For each source, the last character of each key's upstream's name, or `-` for a refusal.
    async fn place(&self, settings: &str) -> Vec<String> {
        let sources = "header:Id cookie:id query:id path path:2 uri host ip";
        let mut facts = Vec::new();
        for source in sources.split(' ') {
            self.reload(&format!(
                "trusted_proxies = '127.0.0.1'\n[pools.api]\nkey = '{source}'\nkeyless = 'reject'\n\
                 upstream_header = 'Owner'\nhealth.timeout = '1m'\n{settings}"
            ))
            .await;
            let (mut conn, mut owners) = (self.proxy().connect().await, String::new());
            let plain = (0..32).map(|number| format!("user{number}"));
            let keys = AWKWARD_KEYS.split_whitespace().map(String::from);
            for (number, key) in keys.chain(plain).enumerate() {
                let response = conn.ask(request_with(number, &key)).await;
                owners.extend(response.header("owner").unwrap_or("-").chars().last());
            }
            facts.push(format!("{source:9} {owners}"));
        }
        facts
    }

    async fn copy(&self) -> Vec<String> {
        let copy = || self.up.seen().requests.iter().find(|r| is_copy(r)).cloned();
        eventually("a copy", async || copy().is_some()).await;
        facts::of_headers("upstream", &copy().unwrap())
    }

    /// The latest request's line.
    async fn access_log(&self) -> Vec<String> {
        let log = &self.proxy().stdout;
        let line = log.find(self.requests - 1, "a line", |_| true).await;
        match serde_json::from_str(&line) {
            Ok(json) => facts::of_json(&json, &[]),
            Err(_) => facts::of_text_log(&line),
        }
    }

    async fn log(&self, message: &str) -> Vec<String> {
        let beginning = format!("\"message\":\"{message}");
        let line = self.proxy().stderr.wait_for(&beginning).await;
        facts::of_json(&serde_json::from_str(&line).unwrap(), &["address"])
    }
}

/// The key is in every source, spelt in turn in each way that a source allows. The addresses are
/// reserved for examples, and travel only in a header.
fn request_with(number: usize, key: &str) -> String {
    let (address, host, cookie, query, path) = match number % 4 {
        0 => ("192.0.2.N", "hN.test", "id=K", "id=K", "/shop/K"),
        1 => (
            "2001:DB8:0::N",
            "HN.Test:8080",
            "id=\"K\"",
            "a=1&id=K&id=2",
            "/shop/K/cart",
        ),
        2 => (
            "::ffff:192.0.2.N",
            "hN.test.",
            "ID=1; id= K ; id=2",
            "id=&id=K",
            "//shop//K/",
        ),
        _ => (
            "192.0.2.1, 198.51.100.N",
            "[2001:DB8::N]:80",
            "id=; id=K",
            "ID=1&id=K",
            "/shop/K;v=1",
        ),
    };
    let request = format!(
        "GET {path}?{query} HTTP/1.1\r\nHost: {host}\r\nid:  K \r\nCookie: {cookie}\r\n\
         X-Forwarded-For: {address}\r\n\r\n"
    );
    request.replace('N', &number.to_string()).replace('K', key)
}

fn pairs(headers: &str) -> Vec<(&str, &str)> {
    let pair = |line| str::split_once(line, ": ").expect("a header");
    headers.lines().map(pair).collect()
}

fn is_copy(request: &Message) -> bool {
    request.header("ringway-replica").is_some()
}
