//! What the checks of one file share.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::config::diagnostic::Report;
use crate::config::syntax::{Field, FileName};
use crate::config::tls::Authorities;
use crate::config::{CertificateFile, Issued, Uses};
use crate::value::Source;

/// Is told of each PEM file that the config names, just before it is read.
pub type Observer<'a> = &'a dyn Fn(&Path);

pub struct Context<'a> {
    pub report: &'a mut Report,
    pub folder: &'a Path,
    pub observer: Observer<'a>,
    /// Where clients connect.
    pub listeners: Vec<SocketAddr>,
    /// By file, or `None` for the system's. Many pools often share one large bundle.
    pub authorities: HashMap<Option<PathBuf>, Result<Authorities, String>>,
    pub certificates: BTreeMap<String, CertificateFile>,
    pub issued: Issued,
    /// Running totals over the pools.
    pub upstreams: usize,
    pub points: u64,
    pub table_bytes: u64,
    pub uses: Uses,
}

impl Context<'_> {
    /// The path of a PEM file that is about to be read.
    pub fn pem_file(&self, name: &FileName) -> PathBuf {
        let path = self.folder.join(&name.0);
        (self.observer)(&path);
        path
    }

    pub fn note_uses<'s>(&mut self, sources: impl Iterator<Item = &'s Source>) {
        for source in sources {
            match source {
                Source::RequestId => self.uses.request_id = true,
                Source::Cert(_) => self.uses.certificate = true,
                Source::Body(_) => self.uses.body = true,
                _ => {}
            }
        }
    }

    /// Refuses a setting whose Cargo feature this build was made without.
    pub fn require<T>(&mut self, field: &Field<T>, key: &str, feature: &str, is_built: bool) {
        if !is_built {
            let message =
                format!("`{key}` needs the feature `{feature}`, which this build of ringway lacks");
            field.refuse(self.report, message);
        }
    }

    /// Blames `field` for an error.
    pub fn check<T, U>(&mut self, field: &Field<U>, result: Result<T, impl ToString>) -> Option<T> {
        result
            .map_err(|error| self.report.add(field.span.clone(), error.to_string()))
            .ok()
    }
}

/// Like `collect`, but goes on past a `None`, so that every item reports its errors.
pub fn all<T>(items: impl Iterator<Item = Option<T>>) -> Option<Vec<T>> {
    items.collect::<Vec<_>>().into_iter().collect()
}

/// For short lists, where a repeat adds nothing.
pub fn distinct<'a, T: Clone + PartialEq + 'a>(items: impl Iterator<Item = &'a T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(item) {
            kept.push(item.clone());
        }
    }
    kept
}
