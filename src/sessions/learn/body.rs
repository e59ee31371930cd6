//! Looks for ids in the start of a body, on a copy, so that the body itself is never held back.

use super::coding::Coding;
use super::id::{Id, Ids};
use crate::value::{ResponseScanner, Scan};

/// How much of a body is searched, once decoded.
pub const WINDOW: usize = 16 << 10;
/// zstd yields nothing of a block until it has all of it, which may be 128 KiB.
const ZSTD_INPUT: usize = WINDOW + (129 << 10);

/// Each chunk has the whole copy decoded and searched afresh: a decoder's window can take 16 MiB,
/// which is too much to keep for every open stream. This bounds that work, in bytes searched. Once
/// it is spent, the copy has to grow by a quarter between searches.
const BUDGET: usize = 4 << 20;
const DECODING_COST: usize = 64 << 10;

pub struct BodyScanner {
    coding: Coding,
    /// Those that have yet to find their value, or give it up.
    scanners: Vec<ResponseScanner>,
    copy: Vec<u8>,
    /// The copy's length at the last search.
    searched: usize,
    /// What that much decoded to.
    decoded: usize,
    spent: usize,
}

impl BodyScanner {
    pub(super) fn new(coding: Coding, scanners: Vec<ResponseScanner>) -> Self {
        Self {
            coding,
            scanners,
            copy: Vec::new(),
            searched: 0,
            decoded: 0,
            spent: 0,
        }
    }

    /// The ids that this chunk completes. Record them before it is passed on.
    pub fn feed(&mut self, chunk: &[u8], is_last: bool) -> Ids {
        if self.is_done() {
            return Ids::new();
        }
        let room = self.input_limit() - self.copy.len();
        self.copy.extend_from_slice(&chunk[..chunk.len().min(room)]);
        let (is_whole, is_final) = (
            is_last && chunk.len() <= room,
            is_last || chunk.len() >= room,
        );
        let growth = if self.spent < BUDGET {
            0
        } else {
            self.searched / 4
        };
        if !is_final && self.copy.len() <= self.searched + growth {
            return Ids::new();
        }
        self.searched = self.copy.len();

        let (ids, is_full) = if self.coding == Coding::Identity {
            self.spent += self.copy.len();
            (search(&mut self.scanners, &self.copy, is_whole), false)
        } else {
            self.spent += DECODING_COST;
            let (text, has_ended) = self.coding.decode(&self.copy, WINDOW + 1);
            // A decoder that meets corruption withholds some of what it gave before, and a scanner
            // cannot go back.
            if text.len() < std::mem::replace(&mut self.decoded, text.len()) {
                self.scanners.clear();
            }
            let start = &text[..text.len().min(WINDOW)];
            (
                search(&mut self.scanners, start, is_whole && has_ended),
                text.len() > WINDOW,
            )
        };
        if is_final || is_full || self.is_done() {
            (self.scanners, self.copy) = (Vec::new(), Vec::new());
        }
        ids
    }

    /// The rest of the body is of no interest.
    pub fn is_done(&self) -> bool {
        self.scanners.is_empty()
    }

    fn input_limit(&self) -> usize {
        match self.coding {
            Coding::Identity => WINDOW,
            Coding::Zstd => ZSTD_INPUT,
            // Text that does not compress, flushed in small pieces, comes out longer.
            Coding::Gzip | Coding::Deflate | Coding::Brotli => 4 * WINDOW,
        }
    }
}

fn search(scanners: &mut Vec<ResponseScanner>, text: &[u8], is_complete: bool) -> Ids {
    let mut ids = Ids::new();
    scanners.retain_mut(|scanner| match scanner.scan(text, is_complete) {
        Scan::More => true,
        Scan::Absent => false,
        Scan::Found(bytes) => {
            ids.push(Id::in_body(bytes));
            false
        }
    });
    ids
}
