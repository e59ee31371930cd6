//! Whether whatever started this process can follow it to another.

use std::{env, fs, process};

use crate::control::systemd;

/// Programs that start a container's one process, and end with it.
const CONTAINER_INITS: [&str; 5] = [
    "catatonit",
    "docker-init",
    "dumb-init",
    "podman-init",
    "tini",
];

/// Why the end of this process would end its successor too, if it would.
pub fn objection() -> Option<&'static str> {
    let pid = process::id();
    if pid == 1 || is_child_of_container_init() {
        return Some(
            "this is a container's main process, and the container would end with it; replace the container",
        );
    }
    let is_unit = env::var("SYSTEMD_EXEC_PID").is_ok_and(|main| main == pid.to_string());
    (is_unit && !systemd::is_listening()).then_some(
        "systemd would take the end of this process for the end of the service; give the unit `Type=notify`",
    )
}

fn is_child_of_container_init() -> bool {
    let is_init = |name: String| CONTAINER_INITS.contains(&name.trim_end());
    // An orphan is also its child, but not its first.
    let is_first =
        |children: String| children.split_whitespace().next() == Some(&*process::id().to_string());
    fs::read_to_string("/proc/1/comm").is_ok_and(is_init)
        && std::os::unix::process::parent_id() == 1
        && fs::read_to_string("/proc/1/task/1/children").map_or(true, is_first)
}
