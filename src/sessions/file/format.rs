//! The session file's bytes. `docs/reference/session-store.md` describes them.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use flate2::{CrcReader, CrcWriter};

use crate::sessions::clock::{self, Millis};
use crate::sessions::digest::Digest;
use crate::sessions::entries::Entries;
use crate::sessions::entry::{Claim, Rank, State, Usage};
use crate::sessions::names::NameId;

const MAGIC: &[u8; 16] = b"ringway-sessions";
const VERSION: u32 = 1;

const POOL: u8 = b'P';
const UPSTREAM: u8 = b'U';
const SEEN_ONCE: u8 = b's';
const SEEN_AGAIN: u8 = b'S';
const END: u8 = b'E';

const BUFFER: usize = 1 << 16;

#[derive(Debug)]
pub enum Error {
    Damaged(&'static str),
    TooNew(u32),
    Io(io::Error),
}

/// One moment on the table's clock and on the calendar, by which idle time spans a restart.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Millis,
    pub unix_time: Duration,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            now: clock::now(),
            unix_time: clock::unix_time(),
        }
    }
}

pub fn write(out: impl Write, tables: &[Arc<Entries>], at: Moment) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(BUFFER, CrcWriter::new(out));
    out.write_all(MAGIC)?;
    out.write_all(&VERSION.to_be_bytes())?;
    out.write_all(&(at.unix_time.as_millis() as u64).to_be_bytes())?;
    for entries in tables {
        write_name(&mut out, POOL, &entries.pool)?;
        let (mut numbers, mut result) = (HashMap::new(), Ok(()));
        let mut write_session = |digest: Digest, claim: Claim, usage: Usage| {
            let next = numbers.len() as u32;
            let number = *numbers.entry(claim.upstream).or_insert(next);
            if number == next {
                let name = entries.names.text(claim.upstream).unwrap_or_default();
                write_name(&mut out, UPSTREAM, &name)?;
            }
            out.write_all(&[if usage.is_seen_again() {
                SEEN_AGAIN
            } else {
                SEEN_ONCE
            }])?;
            out.write_all(&digest.0)?;
            out.write_all(&number.to_be_bytes())?;
            out.write_all(&claim.rank.0.to_be_bytes())?;
            out.write_all(&usage.idle(at.now).to_be_bytes())
        };
        entries.for_each(at.now, |digest, state, usage| {
            if result.is_ok() {
                result = write_session(digest, state.claim(), usage);
            }
        });
        result?;
    }
    out.write_all(&[END])?;
    let mut out = out.into_inner()?;
    let sum = out.crc().sum();
    out.write_all(&sum.to_be_bytes())
}

/// Adds the file's sessions to those of `tables` that are named in it, and returns how many.
/// It adds none from a file that is not whole.
pub fn read(mut file: impl Read + Seek, tables: &[Arc<Entries>], at: Moment) -> Result<u64, Error> {
    let length = file.seek(io::SeekFrom::End(0))?;
    file.rewind()?;
    // Once to check it, so that it need not be held in memory, and once to load it.
    let mut checked = CrcReader::new((&mut file).take(length.saturating_sub(4)));
    read_records(BufReader::with_capacity(BUFFER, &mut checked), &[], at)?;
    if checked.crc().sum() != u32::from_be_bytes(take(&mut file)?) {
        return Err(Error::Damaged("its checksum is wrong"));
    }
    file.rewind()?;
    read_records(
        BufReader::with_capacity(BUFFER, file.take(length - 4)),
        tables,
        at,
    )
}

fn read_records(
    mut input: impl BufRead,
    tables: &[Arc<Entries>],
    at: Moment,
) -> Result<u64, Error> {
    let input = &mut input;
    if take(input)? != *MAGIC {
        return Err(Error::Damaged("it is not a session file"));
    }
    match u32::from_be_bytes(take(input)?) {
        VERSION => {}
        0 => return Err(Error::Damaged("it has no version")),
        version => return Err(Error::TooNew(version)),
    }
    let saved = Duration::from_millis(u64::from_be_bytes(take(input)?));
    let since_saved = clock::millis(at.unix_time.saturating_sub(saved));

    let (mut table, mut upstreams, mut loaded) = (None, Vec::new(), 0);
    loop {
        match take(input)? {
            [POOL] => {
                let pool = read_name(input)?;
                table = tables.iter().find(|entries| entries.pool == pool);
                upstreams.clear();
            }
            [UPSTREAM] if upstreams.len() < 1 << NameId::BITS => {
                let name = read_name(input)?;
                upstreams.push(table.and_then(|entries| entries.names.intern(&name, at.now)));
            }
            [kind @ (SEEN_ONCE | SEEN_AGAIN)] => {
                let digest = Digest(take(input)?);
                let upstream = upstreams.get(u32::from_be_bytes(take(input)?) as usize);
                let upstream = upstream.ok_or(Error::Damaged("a session names no upstream"))?;
                let rank = Rank(u32::from_be_bytes(take(input)?));
                let idle = u64::from_be_bytes(take(input)?).saturating_add(since_saved);
                if let (Some(entries), &Some(upstream)) = (table, upstream)
                    && idle < entries.idle()
                {
                    let state = State::unsaved(Claim { upstream, rank });
                    let usage = Usage::new(at.now.saturating_sub(idle), kind == SEEN_AGAIN);
                    loaded += u64::from(entries.insert(digest, state, usage, at.now));
                }
            }
            [END] if input.fill_buf()?.is_empty() => return Ok(loaded),
            _ => return Err(Error::Damaged("it has a record that cannot be read")),
        }
    }
}

fn write_name(out: &mut impl Write, kind: u8, name: &str) -> io::Result<()> {
    let length = u16::try_from(name.len()).map_err(io::Error::other)?;
    out.write_all(&[kind])?;
    out.write_all(&length.to_be_bytes())?;
    out.write_all(name.as_bytes())
}

fn read_name(input: &mut impl Read) -> Result<String, Error> {
    let mut name = vec![0; u16::from_be_bytes(take(input)?).into()];
    input.read_exact(&mut name)?;
    String::from_utf8(name).map_err(|_| Error::Damaged("a name in it is not UTF-8"))
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged("it is cut short"),
            _ => Self::Io(error),
        }
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Damaged(why) => write!(f, "it is damaged: {why}"),
            Self::TooNew(version) => write!(
                f,
                "it is too new: its format is version {version}, and this release reads {VERSION}"
            ),
            Self::Io(error) => error.fmt(f),
        }
    }
}
