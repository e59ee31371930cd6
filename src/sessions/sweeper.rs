//! The thread that expires and evicts sessions.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::clock;
use super::entries::Entries;

/// A sweep reads the whole table, so it rests for this many times as long as it took: briefly when
/// the table is over its limit, and otherwise so long that it costs 2% of a core.
const REST_WHEN_CROWDED: u32 = 8;
const REST: u32 = 50;

const TICK: Duration = Duration::from_millis(100);
const LONGEST_PERIOD: Duration = Duration::from_secs(10);

/// It ends when `tables` gives `None`.
pub fn start(
    tables: impl Fn() -> Option<Vec<Arc<Entries>>> + Send + 'static,
    wake: Receiver<()>,
) -> io::Result<()> {
    let sweep = move || {
        let (mut swept, mut rest) = (Instant::now(), Duration::ZERO);
        while wake.recv_timeout(TICK) != Err(RecvTimeoutError::Disconnected) {
            let Some(tables) = tables() else { return };
            let periods = tables
                .iter()
                .map(|entries| Duration::from_millis(entries.idle() / 8));
            let period = periods.fold(LONGEST_PERIOD, Duration::min);
            let (began, is_due) = (Instant::now(), swept.elapsed() >= period.max(rest));
            for entries in tables
                .into_iter()
                .filter(|entries| is_due || entries.is_crowded())
            {
                entries.sweep(clock::now());
            }
            let cost = began.elapsed();
            if is_due {
                (swept, rest) = (began, cost * REST);
            }
            std::thread::sleep(cost * REST_WHEN_CROWDED);
        }
    };
    std::thread::Builder::new()
        .name("ringway-sweep".into())
        .spawn(sweep)
        .map(drop)
}
