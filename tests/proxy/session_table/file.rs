//! `[store] file`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::*;
use crate::support::{Setup, Signal};

fn with_file<'a>(apps: impl IntoIterator<Item = &'a App>, path: &Path) -> String {
    config(apps, "sessions = true") + &format!("[store]\nfile = {path:?}\n")
}

async fn stop(mut proxy: Ringway) {
    proxy.signal(Signal::TERM);
    assert!(proxy.exited().await.success());
}

#[tokio::test]
async fn sessions_survive_a_restart_as_digests_that_only_the_owner_can_read() {
    let (apps, folder, id) = (App::pair(), tempfile::tempdir().unwrap(), key_of("b", 0));
    let path = folder.path().join("sessions.bin");
    let proxy = Ringway::start(&with_file(&apps, &path)).await;
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    stop(proxy).await;

    assert!(
        !fs::read(&path)
            .unwrap()
            .escape_ascii()
            .to_string()
            .contains("secret")
    );
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    let proxy = Ringway::start(&with_file(apps.iter().rev(), &path)).await;
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn an_upstream_that_turns_up_after_the_start_gets_its_sessions_back() {
    let (apps, folder, id) = (App::pair(), tempfile::tempdir().unwrap(), key_of("b", 0));
    let path = folder.path().join("sessions.bin");
    let proxy = Ringway::start(&with_file(&apps, &path)).await;
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    stop(proxy).await;

    let proxy = Ringway::start(&with_file(&apps[1..], &path)).await;
    assert_eq!(owner(&proxy, &id).await, "b");
    proxy.reload(&with_file(&apps, &path)).await;
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn a_file_added_by_a_reload_gets_what_memory_has_and_a_link_stays_a_link() {
    let (apps, folder, id) = (App::pair(), tempfile::tempdir().unwrap(), key_of("b", 0));
    let [link, path] = ["link", "sessions.bin"].map(|name| folder.path().join(name));
    std::os::unix::fs::symlink("sessions.bin", &link).unwrap();
    let proxy = Ringway::start(&config(&apps, "sessions = true")).await;
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    proxy.reload(&with_file(&apps, &link)).await;
    eventually("a save", async || path.exists()).await;
    drop(proxy);

    assert!(link.is_symlink());
    assert_eq!(
        owner(&Ringway::start(&with_file(&apps, &link)).await, &id).await,
        "a"
    );
}

#[tokio::test]
async fn a_file_that_is_damaged_or_too_new_is_set_aside_and_the_proxy_starts() {
    let (apps, folder) = (App::pair(), tempfile::tempdir().unwrap());
    let path = folder.path().join("sessions.bin");
    let files = [
        (&b"ringway-sessions\0\0\0\x01 cut"[..], "damaged"),
        (
            b"ringway-sessions\0\0\0\x02 from a later release",
            "too new",
        ),
    ];
    for (content, reason) in files {
        fs::write(&path, content).unwrap();
        let proxy = Ringway::start(&with_file(&apps, &path)).await;
        let line = proxy.stderr.wait_for("set aside").await;
        assert!(
            line.contains(reason) && line.contains("unreadable-"),
            "{line}"
        );
        assert_eq!(proxy.get("/", &[]).await.status(), 200);
        stop(proxy).await;
    }
    for (number, (content, _)) in (1..).zip(files) {
        let kept = folder
            .path()
            .join(format!("sessions.bin.unreadable-{number}"));
        assert_eq!(fs::read(kept).unwrap(), content);
    }
}

#[tokio::test]
async fn a_path_that_cannot_be_written_is_logged_and_costs_no_request() {
    let (apps, folder, id) = (App::pair(), tempfile::tempdir().unwrap(), key_of("b", 0));
    for path in [
        folder.path().join("missing/sessions.bin"),
        folder.path().to_owned(),
    ] {
        let mut proxy = Setup::new(&with_file(&apps, &path)).start().await;
        proxy.allow_error("the session file");
        assert!(
            proxy
                .stderr
                .wait_for("the session file")
                .await
                .contains("ERROR")
        );
        issue(&proxy, "a", &[&format!("Id: {id}")]).await;
        assert_eq!(owner(&proxy, &id).await, "a");
        stop(proxy).await;
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}
