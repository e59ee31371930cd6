//! Messages between two of our own processes, as one line of JSON each.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};

const MAX_LINE: usize = 64 << 20;

pub struct Reader {
    input: BufReader<OwnedReadHalf>,
    /// Kept between calls, so that a read may be cancelled.
    line: Vec<u8>,
}

/// Dropping it ends the stream, also if the socket has other descriptors.
pub struct Writer(OwnedWriteHalf);

pub fn open(socket: UnixStream) -> io::Result<(Reader, Writer)> {
    socket.set_nonblocking(true)?;
    let (input, output) = tokio::net::UnixStream::from_std(socket)?.into_split();
    let reader = Reader {
        input: BufReader::new(input),
        line: Vec::new(),
    };
    Ok((reader, Writer(output)))
}

impl Reader {
    pub async fn read<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut input = (&mut self.input).take((MAX_LINE - self.line.len()) as u64);
        input.read_until(b'\n', &mut self.line).await?;
        let line = std::mem::take(&mut self.line);
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(serde_json::from_slice(&line)?)
    }
}

impl Writer {
    pub async fn write(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }
}
