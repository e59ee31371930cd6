//! The `[acme]` table, and the listeners that need it.

use super::context::Context;
use super::tls;
use crate::config::Acme;
use crate::config::syntax::file;

pub fn acme(file: &file::File, cx: &mut Context) -> Option<Acme> {
    let mut is_used = false;
    for names in file.listeners.values().map(|listener| &listener.acme) {
        is_used |= names.is_present();
        cx.require(names, "acme", "acme", cfg!(feature = "acme"));
        if names.has_no_entries() {
            names.refuse(cx.report, "`acme` is empty; list a name, or leave it out");
        } else if !file.acme.is_present() {
            let message = "`acme` needs an [acme] table with `agree_to_terms = true` and `storage`";
            names.refuse(cx.report, message);
        }
    }
    let table = file.acme.value.as_ref()?;
    if !is_used {
        cx.require(&file.acme, "[acme]", "acme", cfg!(feature = "acme"));
        let message = "no listener has `acme`, so no certificate is requested";
        file.acme.warn(cx.report, message);
    }
    if table.agree_to_terms.value == Some(false) {
        let message =
            "`agree_to_terms` must be true, because the certificate authority requires it";
        table.agree_to_terms.refuse(cx.report, message);
    }
    let directory = table.directory.value.as_ref().map(|url| url.0.clone());
    if (directory.as_ref()).is_some_and(|url| url.scheme_str() != Some("https")) {
        let message = "`directory` must start with `https://`; to trust a private certificate authority, set `ca`";
        table.directory.refuse(cx.report, message);
    }
    let storage = (table.storage.value.as_ref()).map(|name| cx.folder.join(&name.0));
    if storage.as_ref().is_some_and(|path| path.is_file()) {
        (table.storage).refuse(cx.report, "`storage` must be a folder, and this is a file");
    }
    let ca = tls::ca_text(&table.ca, cx)?;
    is_used.then_some(Acme {
        storage: storage?,
        email: table.email.value.as_ref().map(|email| email.0.clone()),
        directory: directory?,
        ca,
        issued: cx.issued.clone(),
    })
}
