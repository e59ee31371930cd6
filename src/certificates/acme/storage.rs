//! The `storage` folder: one folder for each CA, with `account.key` and each `NAME.pem`.
//!
//! A file is PEM after a line that gives its format. A certificate shares its key's file, so that
//! one rename replaces both.

use std::fs::DirBuilder;
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use instant_acme::Key;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use tracing::warn;

use super::certificate::{Certificate, generate_key};
use crate::config::Acme;
use crate::state_file;

const HEADING: &str = "# ringway acme format ";
const FORMAT: &str = "1";
const MAX_FILE: u64 = 2 << 20;

pub struct Storage(PathBuf);

impl Storage {
    /// A certificate from a staging directory must not serve once the real one is named.
    pub fn new(settings: &Acme) -> Self {
        let url = settings.directory.to_string();
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-');
        let name = (url.trim_start_matches("https://")).replace(|c| !plain(c), "_");
        Self(settings.storage.join(name))
    }

    pub async fn create(&self) -> Result<(), String> {
        at(self.0.clone(), "create", create_folder).await
    }

    pub async fn certificate(&self, name: &str) -> Result<Option<Certificate>, String> {
        let (path, name) = (self.certificate_path(name), name.to_owned());
        let parse = move |pem: &str| Certificate::parse(pem, &name);
        at(path, "read", |path| load(path, parse)).await
    }

    pub async fn save_certificate(&self, name: &str, new: &Certificate) -> Result<(), String> {
        let pem = new.pem.clone();
        at(self.certificate_path(name), "write", move |path| {
            save(path, &pem)
        })
        .await
    }

    /// A new one is stored before it is used, so that a restart never makes a second account.
    pub async fn account_key(&self) -> Result<PrivatePkcs8KeyDer<'static>, String> {
        let path = self.0.join("account.key");
        if let Some(key) = at(path.clone(), "read", |path| load(path, parse_key)).await? {
            return Ok(key);
        }
        at(path, "write", |path| {
            let key = generate_key().map_err(io::Error::other)?;
            save(path, &key.serialize_pem())?;
            Ok(key.serialize_der().into())
        })
        .await
    }

    fn certificate_path(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.pem"))
    }
}

/// Does `work` on another thread, and names the path in its error.
async fn at<T: Send + 'static>(
    path: PathBuf,
    verb: &str,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T, String> {
    let shown = path.display().to_string();
    let outcome = tokio::task::spawn_blocking(move || work(&path)).await;
    (outcome.unwrap_or_else(|panic| Err(panic.into())))
        .map_err(|error| format!("cannot {verb} {shown}: {error}"))
}

fn parse_key(pem: &str) -> Result<PrivatePkcs8KeyDer<'static>, &'static str> {
    let key = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).ok();
    let usable = key.filter(|key| Key::from_pkcs8_der(key.clone_key()).is_ok());
    usable.ok_or("it holds no P-256 key")
}

fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// A damaged file is set aside, and counts as missing. One from a later version is left alone.
fn load<T>(
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, &'static str>,
) -> io::Result<Option<T>> {
    let Some(file) = state_file::open(path)? else {
        return Ok(None);
    };
    let mut bytes = Vec::new();
    file.take(MAX_FILE).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let (first, pem) = text.split_once('\n').unwrap_or_default();
    let parsed = match first.trim_end().strip_prefix(HEADING) {
        Some(FORMAT) => parse(pem),
        Some(_) => {
            let advice = "a newer ringway wrote it; run that version, or move the file away";
            return Err(io::Error::other(advice));
        }
        None => Err("its first line does not give its format"),
    };
    parsed.map(Some).or_else(|error| {
        let kept = state_file::set_aside(path)?;
        warn!(file = %path.display(), kept_as = %kept.display(), error, "set aside a damaged file");
        Ok(None)
    })
}

fn save(path: &Path, pem: &str) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    create_folder(folder)?;
    // Two processes share the folder during an upgrade.
    let draft = folder.join(format!(".draft-{:016x}", fastrand::u64(..)));
    state_file::replace(path, &draft, |file| {
        file.write_all(format!("{HEADING}{FORMAT}\n{pem}").as_bytes())
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const FOLDER: &str = "127.0.0.1_32793_dir";
    const ACCOUNT: &str = include_str!("storage-v1/127.0.0.1_32793_dir/account.key");
    const SHOP: &str = include_str!("storage-v1/127.0.0.1_32793_dir/shop.test.pem");

    #[tokio::test]
    async fn the_recorded_folder_opens_whole() {
        // A copy, since a file that fails to open is renamed.
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join(FOLDER);
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("account.key"), ACCOUNT).unwrap();
        fs::write(folder.join("shop.test.pem"), SHOP).unwrap();
        let storage = Storage::new(&Acme {
            storage: root.path().into(),
            email: None,
            directory: "https://127.0.0.1:32793/dir".parse().unwrap(),
            ca: None,
            issued: Default::default(),
        });

        let recorded = PrivatePkcs8KeyDer::from_pem_slice(ACCOUNT.as_bytes()).unwrap();
        assert_eq!(storage.account_key().await.unwrap(), recorded);
        let shop = storage.certificate("shop.test").await.unwrap().unwrap();
        let expires = humantime::format_rfc3339(shop.validity.end).to_string();
        assert_eq!(shop.identity.cert.len(), 2);
        assert_eq!(expires, "2027-03-24T21:24:23Z");

        storage.save_certificate("shop.test", &shop).await.unwrap();
        assert_eq!(
            fs::read_to_string(folder.join("shop.test.pem")).unwrap(),
            SHOP
        );
    }
}
