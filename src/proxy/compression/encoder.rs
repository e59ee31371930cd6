//! The three compressors behind one interface.

use std::io::{self, Write};

use flate2::write::GzEncoder;

use crate::telemetry::stats::Encoding;

/// A window of 256 KiB, which is most of what bounds an encoder's memory.
const WINDOW_LOG: u32 = 18;
/// Each is where its format's next level would cost much time and save few bytes.
const ZSTD_LEVEL: i32 = 3;
const BROTLI_QUALITY: u32 = 4;
const GZIP_LEVEL: u32 = 4;

pub enum Encoder {
    Zstd(zstd::stream::write::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Gzip(Box<GzEncoder<Vec<u8>>>),
}

impl Encoder {
    /// Knowing the body's `length` lets zstd size its tables to fit.
    pub fn new(encoding: Encoding, length: Option<u64>) -> io::Result<Self> {
        let output = Vec::new();
        Ok(match encoding {
            Encoding::Zstd => {
                let mut zstd = zstd::stream::write::Encoder::new(output, ZSTD_LEVEL)?;
                zstd.window_log(WINDOW_LOG)?;
                zstd.set_pledged_src_size(length)?;
                Self::Zstd(zstd)
            }
            Encoding::Brotli => {
                let brotli = brotli::CompressorWriter::new(output, 0, BROTLI_QUALITY, WINDOW_LOG);
                Self::Brotli(Box::new(brotli))
            }
            Encoding::Gzip => {
                let level = flate2::Compression::new(GZIP_LEVEL);
                Self::Gzip(Box::new(GzEncoder::new(output, level)))
            }
        })
    }

    /// Each of these returns the output that is ready.
    pub fn write(&mut self, input: &[u8]) -> io::Result<Vec<u8>> {
        self.writer().write_all(input)?;
        Ok(self.take_output())
    }

    /// After this, the client can decode all that has been written.
    pub fn flush(&mut self) -> io::Result<Vec<u8>> {
        self.writer().flush()?;
        Ok(self.take_output())
    }

    pub fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Zstd(zstd) => zstd.finish(),
            Self::Brotli(brotli) => Ok(brotli.into_inner()),
            Self::Gzip(gzip) => gzip.finish(),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Zstd(zstd) => zstd,
            Self::Brotli(brotli) => brotli,
            Self::Gzip(gzip) => gzip,
        }
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(match self {
            Self::Zstd(zstd) => zstd.get_mut(),
            Self::Brotli(brotli) => brotli.get_mut(),
            Self::Gzip(gzip) => gzip.get_mut(),
        })
    }
}
