//! The `ringway` process under test.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::thread::{self, JoinHandle};

pub use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tokio::sync::watch;

use super::{Conn, Message, eventually, sets, within};

const BINARY: &str = env!("CARGO_BIN_EXE_ringway");

/// A folder with a config file in it, and a process yet to start.
///
/// A config that lacks them gains `workers = 1` (so that requests share one pool of upstream
/// connections), a listener and an admin listener, both on port 0.
pub struct Setup {
    program: PathBuf,
    folder: TempDir,
    env: Vec<(String, String)>,
    ulimit: Option<String>,
    arguments: Vec<String>,
}

/// Killed on drop, which fails the test if it logged a panic or an error that was not allowed.
pub struct Ringway {
    /// As bound at start-up, in config order.
    pub listeners: Vec<SocketAddr>,
    pub admin: SocketAddr,
    pub setup: Setup,
    /// The process's own log.
    pub stderr: Lines,
    /// The access log.
    pub stdout: Lines,
    child: Child,
    allowed: Vec<String>,
}

/// What a process has printed so far.
pub struct Lines {
    lines: watch::Receiver<Vec<String>>,
    reader: Option<JoinHandle<()>>,
}

impl Setup {
    pub fn new(config: &str) -> Self {
        let setup = Self {
            program: BINARY.into(),
            folder: tempfile::tempdir().expect("a temporary folder"),
            env: Vec::new(),
            ulimit: None,
            arguments: vec!["run".to_owned()],
        };
        setup.configure(config);
        setup
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Runs another build of ringway.
    pub fn program(mut self, program: &Path) -> Self {
        self.program = program.into();
        self
    }

    /// Runs the process under the shell's `ulimit` with these arguments.
    pub fn ulimit(mut self, arguments: &str) -> Self {
        self.ulimit = Some(arguments.to_owned());
        self
    }

    /// Starts the proxy with these arguments, in place of `run`.
    pub fn arguments(mut self, arguments: &[&str]) -> Self {
        self.arguments = arguments.iter().map(ToString::to_string).collect();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file in one step, with exactly this content. The config is `ringway.toml`.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let draft = self.path(".draft");
        std::fs::write(&draft, content).expect("write");
        std::fs::rename(draft, self.path(name)).expect("rename");
    }

    /// Replaces the config file, adding the defaults.
    pub fn configure(&self, config: &str) {
        let mut text = config.to_owned();
        if !sets(config, "workers") {
            text.insert_str(0, "workers = 1\n");
        }
        for table in ["[[listeners]]", "[admin]"] {
            if !config.contains(table) {
                text += &format!("\n{table}\naddress = \"127.0.0.1:0\"\n");
            }
        }
        self.write("ringway.toml", text);
    }

    /// Runs a command, such as `check`, to its end, with `RINGWAY_CONFIG` naming the config.
    pub async fn command(&self, arguments: &[&str]) -> Output {
        let mut command = tokio::process::Command::from(self.binary());
        let output = command.args(arguments).kill_on_drop(true).output();
        within("the command to end", output).await.expect("spawn")
    }

    /// Starts the proxy and waits for its first round of probes.
    pub async fn start(self) -> Ringway {
        let proxy = self.spawn().await;
        let ready = |line: &str| {
            line.split(|c: char| !c.is_alphabetic())
                .any(|w| w == "ready")
        };
        proxy.stderr.find(0, "ready", ready).await;
        proxy
    }

    /// Starts the proxy and waits only until it listens.
    pub async fn spawn(self) -> Ringway {
        let mut child = (self.binary().args(&self.arguments))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("spawn");
        let mut proxy = Ringway {
            listeners: Vec::new(),
            admin: ([127, 0, 0, 1], 0).into(),
            stderr: Lines::follow(child.stderr.take().expect("piped")),
            stdout: Lines::follow(child.stdout.take().expect("piped")),
            setup: self,
            child,
            allowed: Vec::new(),
        };
        // Flags alone make no admin listener.
        if proxy
            .setup
            .arguments
            .iter()
            .any(|flag| flag == "--upstream")
        {
            proxy.stderr.wait_for("ready").await;
            proxy.listeners = proxy.logged_listeners();
            return proxy;
        }
        proxy.stderr.wait_for("admin listening").await;
        proxy.listeners = proxy.logged_listeners();
        proxy.admin = proxy.listeners.pop().expect("the admin address");
        proxy
    }

    fn binary(&self) -> Command {
        let mut command = Command::new(&self.program);
        if let Some(limit) = &self.ulimit {
            command = Command::new("sh");
            command.args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\"")]);
            command.arg(&self.program);
        }
        command.env("RINGWAY_CONFIG", self.path("ringway.toml"));
        command.envs(self.env.iter().cloned()).stdin(Stdio::null());
        command
    }
}

impl Ringway {
    pub async fn start(config: &str) -> Self {
        Setup::new(config).start().await
    }

    /// Connects to the first listener.
    pub async fn connect(&self) -> Conn {
        Conn::connect(self.listeners[0]).await
    }

    /// One request on a new connection.
    pub async fn get(&self, target: &str, headers: &[(&str, &str)]) -> Message {
        self.connect().await.get(target, headers).await
    }

    pub async fn admin_get(&self, target: &str) -> Message {
        let host = self.admin.to_string();
        let mut conn = Conn::connect(self.admin).await;
        conn.get(target, &[("Host", &host)]).await
    }

    pub async fn status(&self) -> Value {
        self.admin_get("/status").await.json()
    }

    /// Waits until `/status` gives this field of this upstream, in any pool, this value.
    pub async fn wait_upstream(&self, name: &str, field: &str, value: impl Into<Value>) {
        let value = value.into();
        eventually(&format!("{field} of {name} to be {value}"), async || {
            let status = self.status().await;
            let pools = status["pools"].as_object().expect("pools").values();
            pools
                .flat_map(|pool| pool["upstreams"].as_array().expect("upstreams"))
                .any(|upstream| upstream["name"] == name && upstream[field] == value)
        })
        .await;
    }

    /// Rewrites the config, sends SIGHUP, and requires the reload to succeed.
    pub async fn reload(&self, config: &str) {
        self.setup.configure(config);
        let outcome = self.hang_up().await;
        assert!(!outcome.contains("reload failed"), "{outcome}");
    }

    /// Sends SIGHUP, and returns the line that says `reloaded` or `reload failed`.
    pub async fn hang_up(&self) -> String {
        let from = self.stderr.count();
        self.signal(Signal::HUP);
        let ended = |line: &str| line.contains("reloaded") || line.contains("reload failed");
        self.stderr.find(from, "a reload", ended).await
    }

    pub fn signal(&self, signal: Signal) {
        let pid = rustix::process::Pid::from_child(&self.child);
        rustix::process::kill_process(pid, signal).expect("the process exists");
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the exit", async || {
            self.child.try_wait().expect("wait").is_some()
        })
        .await;
        self.child.wait().expect("wait")
    }

    /// Lets ERROR lines that contain `text` pass.
    pub fn allow_error(&mut self, text: &str) {
        self.allowed.push(text.to_owned());
    }

    /// Every address logged as `listening` so far, the admin listener's included.
    pub fn logged_listeners(&self) -> Vec<SocketAddr> {
        let address = |line: &String| {
            let (_, fields) = line.split_once("listening")?;
            fields.split([' ', '=', '"']).find_map(|w| w.parse().ok())
        };
        self.stderr.all().iter().filter_map(address).collect()
    }
}

impl Drop for Ringway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let _ = self.stderr.reader.take().map(JoinHandle::join);
        let log = self.stderr.all();
        let allowed = |line: &str| self.allowed.iter().any(|text| line.contains(text));
        let fault = log
            .iter()
            .find(|line| line.contains("panicked") || (line.contains("ERROR") && !allowed(line)));
        if thread::panicking() || fault.is_some() {
            eprintln!("--- ringway's log ---\n{}", log.join("\n"));
        }
        if let (Some(fault), false) = (fault, thread::panicking()) {
            panic!("ringway logged: {fault}");
        }
    }
}

impl Lines {
    pub fn all(&self) -> Vec<String> {
        self.lines.borrow().clone()
    }

    pub fn count(&self) -> usize {
        self.lines.borrow().len()
    }

    /// The first line, past or future, that contains `text`.
    pub async fn wait_for(&self, text: &str) -> String {
        self.find(0, text, |line| line.contains(text)).await
    }

    /// The first line that `matches`, skipping `from` lines.
    pub async fn find(&self, from: usize, what: &str, matches: impl Fn(&str) -> bool) -> String {
        let search = |lines: &[String]| lines.iter().skip(from).find(|l| matches(l)).cloned();
        let mut lines = self.lines.clone();
        let found = lines.wait_for(|lines| search(lines).is_some());
        let found = within(&format!("{what:?} in the log"), found).await;
        let line = found.ok().and_then(|lines| search(&lines));
        line.unwrap_or_else(|| panic!("ringway exited before logging {what:?}"))
    }

    fn follow(pipe: impl Read + Send + 'static) -> Self {
        let (sender, lines) = watch::channel(Vec::new());
        let reader = Some(thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                let line = String::from_utf8_lossy(&line).into_owned();
                sender.send_modify(|lines| lines.push(line));
            }
        }));
        Self { lines, reader }
    }
}
