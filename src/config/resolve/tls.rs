//! TLS settings: reads the files they name, and blames the key that named a bad one.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use humantime::format_rfc3339_seconds as timestamp;
use rustls::sign::CertifiedKey;

use super::context::{Context, all};
use crate::config::syntax::{Computable, Field, FileName, Switch, file};
use crate::config::tls::{Authorities, pem};
use crate::config::{CertificateFile, ClientTls, Protocol, ServerTls, Standing, Validity};

pub fn server(table: &file::Listener, cx: &mut Context) -> Option<ServerTls> {
    let pairs = table.certificates.values();
    let identities = all(pairs.map(|pair| identity(&pair.cert, &pair.key, cx)));
    let client_ca = match &table.client_ca.value {
        Some(name) => Some(authorities(Some(name), &table.client_ca, cx)?),
        None => None,
    };
    let acme = table.acme.values().map(|name| name.0.clone()).collect();
    let built = ServerTls::new(identities?, (acme, &cx.issued), client_ca);
    cx.check(&table.certificates, built)
}

/// For a pool that uses TLS, whether by its `tls` or by its `https://` upstreams.
pub fn client(pool: &file::Pool, cx: &mut Context) -> Option<ClientTls> {
    let Some(Switch::With(table)) = &pool.tls.value else {
        let trusted = match pool.tls.is_present() {
            true => authorities(None, &pool.tls, cx)?,
            false => authorities(None, &pool.upstreams, cx)?,
        };
        return cx.check(&pool.tls, ClientTls::new(Some(trusted), None, alpn(pool)?));
    };
    match (table.cert.is_present(), table.key.is_present()) {
        (true, false) => table.cert.refuse(cx.report, "`cert` needs its `key`"),
        (false, true) => table.key.refuse(cx.report, "`key` needs its `cert`"),
        _ => {}
    }
    let identity = identity(&table.cert, &table.key, cx);
    let trusted = match (table.verify.value?, &table.ca.value) {
        (true, Some(name)) => Some(authorities(Some(name), &table.ca, cx)?),
        (true, None) => Some(authorities(None, &pool.tls, cx)?),
        (false, _) => {
            table.ca.refuse(
                cx.report,
                "`ca` has no effect with `verify = false`; remove one",
            );
            None
        }
    };
    let built = ClientTls::new(trusted, identity, alpn(pool)?);
    let mut tls = cx.check(&pool.tls, built)?;
    match &table.server_name.value {
        Some(Computable::Literal(name)) => tls.server_name = Some(name.clone()),
        Some(Computable::Computed(value)) => {
            cx.note_uses(value.sources());
            tls.server_name_from = Some(value.clone());
        }
        None => {}
    }
    Some(tls)
}

/// The PEM text of a `ca` that may be left out. `None` if it is there and cannot be read.
pub fn ca_text(ca: &Field<FileName>, cx: &mut Context) -> Option<Option<String>> {
    match ca.value {
        Some(_) => read(ca, pem::authorities, cx).map(Some),
        None => Some(None),
    }
}

fn alpn(pool: &file::Pool) -> Option<&'static str> {
    Some(match pool.protocol.value? {
        Protocol::Http1 => "http/1.1",
        Protocol::Http2 => "h2",
    })
}

fn identity(
    cert: &Field<FileName>,
    key: &Field<FileName>,
    cx: &mut Context,
) -> Option<CertifiedKey> {
    let chain = read(cert, pem::certificates, cx);
    let signer = read(key, pem::private_key, cx);
    let identity = cx.check(key, pem::identity(chain?, signer?))?;
    if let Some(file) = identity.cert.first().and_then(CertificateFile::of) {
        check_dates(cert, file.validity, cx);
        let path = cx.folder.join(&cert.value.as_ref()?.0);
        cx.certificates.insert(path.display().to_string(), file);
    }
    Some(identity)
}

fn check_dates(cert: &Field<FileName>, validity: Validity, cx: &mut Context) {
    let (start, end) = (timestamp(validity.start), timestamp(validity.end));
    let message = match validity.standing(SystemTime::now()) {
        Standing::Valid => return,
        Standing::NotYetValid => format!("the certificate is not valid until {start}"),
        Standing::Expiring => format!("the certificate expires at {end}; renew it"),
        Standing::Expired => format!("the certificate expired at {end}; renew it"),
    };
    cert.warn(cx.report, message);
}

fn read<T>(
    name: &Field<FileName>,
    read: fn(&Path) -> Result<T, String>,
    cx: &mut Context,
) -> Option<T> {
    cx.check(name, read(&cx.pem_file(name.value.as_ref()?)))
}

fn authorities<T>(
    name: Option<&FileName>,
    blame: &Field<T>,
    cx: &mut Context,
) -> Option<Authorities> {
    let path = name.map(|name| cx.pem_file(name));
    let load = |path: &Option<PathBuf>| {
        path.as_deref()
            .map_or_else(Authorities::of_system, Authorities::of_file)
    };
    let loaded = cx.authorities.entry(path).or_insert_with_key(load).clone();
    cx.check(blame, loaded)
}
