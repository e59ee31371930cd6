//! A cache sharded over three Redis servers gains a fourth. How much of it is still found?
//!
//! Run with `cargo run --example redis_shards`. It starts its own servers, so it needs only
//! `redis-server` on the `PATH`.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use ringway::placement::{Algorithm, Member, Placement};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const KEYS: u32 = 10_000;
const NAMES: [&str; 4] = ["cache-1", "cache-2", "cache-3", "cache-4"];

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut servers = Vec::new();
    for name in NAMES {
        servers.push(Redis::start(&folder.path().join(name))?);
    }
    let members = NAMES.map(Member::new);

    println!("Hit rate of {KEYS} cached keys");
    println!("ALGORITHM  3 SERVERS  4 SERVERS");
    for algorithm in [Algorithm::default(), Algorithm::Modulo] {
        let three = Placement::new(algorithm, &members[..3])?;
        let four = Placement::new(algorithm, &members)?;
        for server in &mut servers {
            server.call(&["FLUSHALL"])?;
        }
        for key in keys() {
            shard(&mut servers, &three, &key).call(&["SET", &key, "cached"])?;
        }
        let before = hit_rate(&mut servers, &three)?;
        let after = hit_rate(&mut servers, &four)?;
        println!("{algorithm:<9}  {before:>8.1}%  {after:>8.1}%");
    }
    Ok(())
}

/// All that sharding takes: a placement answers with an index into the members it was given.
fn shard<'a>(servers: &'a mut [Redis], placement: &Placement, key: &str) -> &'a mut Redis {
    &mut servers[placement.owner(key).expect("the members have weight")]
}

fn hit_rate(servers: &mut [Redis], placement: &Placement) -> Result<f64> {
    let mut hits = 0;
    for key in keys() {
        let reply = shard(servers, placement, &key).call(&["EXISTS", &key])?;
        hits += u32::from(reply == ":1");
    }
    Ok(100.0 * f64::from(hits) / f64::from(KEYS))
}

fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).map(|number| format!("user:{number}"))
}

/// A server of our own, and just enough of a client.
struct Redis {
    connection: BufReader<UnixStream>,
    _process: Process,
}

impl Redis {
    fn start(socket: &Path) -> Result<Self> {
        let process = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--unixsocket"])
            .arg(socket)
            .current_dir(socket.parent().ok_or("the socket needs a folder")?)
            .stdout(Stdio::null())
            .spawn()
            .map(Process)
            .map_err(|error| format!("cannot run redis-server; is it installed? {error}"))?;
        for _ in 0..1000 {
            if let Ok(stream) = UnixStream::connect(socket) {
                return Ok(Self {
                    connection: BufReader::new(stream),
                    _process: process,
                });
            }
            thread::sleep(Duration::from_millis(20));
        }
        Err("redis-server did not start to listen".into())
    }

    /// For commands whose reply is one line.
    fn call(&mut self, words: &[&str]) -> Result<String> {
        let mut command = format!("*{}\r\n", words.len());
        for word in words {
            command += &format!("${}\r\n{word}\r\n", word.len());
        }
        self.connection.get_mut().write_all(command.as_bytes())?;
        let mut reply = String::new();
        self.connection.read_line(&mut reply)?;
        match reply.chars().next() {
            Some('+' | ':') => Ok(reply.trim_end().to_owned()),
            _ => Err(format!("Redis answered {reply:?} to {}", words[0]).into()),
        }
    }
}

/// Ends with the example, however that ends.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
