//! The standard `process_*` metrics. Those that come from Linux's `/proc` are absent elsewhere.

use std::fs;

use rustix::process::{Resource, getrlimit};

use super::exposition::Exposition;

/// The unit of the times in `/proc`, whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn write(out: &mut Exposition, start_time: f64) {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let bytes = |name| number(&status, name).map(|kibibytes| kibibytes * 1024.0);
    // The listing holds a descriptor of its own.
    let open = fs::read_dir("/proc/self/fd").map(|listing| listing.count() as f64 - 1.0);
    let limit = getrlimit(Resource::Nofile)
        .current
        .map(|limit| limit as f64);
    for (name, help, value) in [
        (
            "process_cpu_seconds_total",
            "User and system CPU time.",
            cpu_seconds(&stat),
        ),
        (
            "process_resident_memory_bytes",
            "Memory in use.",
            bytes("VmRSS:"),
        ),
        (
            "process_virtual_memory_bytes",
            "Address space in use.",
            bytes("VmSize:"),
        ),
        ("process_threads", "Threads.", number(&status, "Threads:")),
        ("process_open_fds", "Open file descriptors.", open.ok()),
        ("process_max_fds", "The limit on file descriptors.", limit),
        (
            "process_start_time_seconds",
            "When the process started.",
            Some(start_time),
        ),
    ] {
        if let Some(value) = value {
            out.metric(name, help).sample(&[], value);
        }
    }
}

fn number(status: &str, name: &str) -> Option<f64> {
    let rest = status.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// Fields 14 and 15. The second is the program's name, in brackets, and may hold anything.
fn cpu_seconds(stat: &str) -> Option<f64> {
    let fields = stat.rsplit_once(')')?.1.split_whitespace();
    let ticks = fields
        .skip(11)
        .take(2)
        .map(|field| field.parse::<f64>().ok());
    Some(ticks.sum::<Option<f64>>()? / TICKS_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_program_s_name_does_not_shift_the_fields() {
        let stat = "7 (ring) way 2) S 1 7 7 0 -1 4194304 90 0 0 0 150 25 9 9 20 0 4";
        assert_eq!((cpu_seconds(stat), cpu_seconds("")), (Some(1.75), None));
    }
}
