//! Edits to a listener that keep its requests from the routes that took them.

use super::inputs::Inputs;
use crate::config::HttpsRedirect;

/// A sentence for each.
pub fn changes(inputs: &Inputs<'_>) -> Vec<String> {
    let old = inputs.old.listeners.iter().enumerate();
    let changes = old.filter_map(|(index, old)| {
        let change = match inputs.successor(index) {
            None => "is removed",
            Some(new) => redirect(old.https_redirect.as_ref(), new.https_redirect.as_ref()?)?,
        };
        Some(format!("listener {} {change}", old.address))
    });
    changes.collect()
}

fn redirect(old: Option<&HttpsRedirect>, new: &HttpsRedirect) -> Option<&'static str> {
    match old {
        Some(old) if old.port != new.port => Some("redirects to another port"),
        Some(old) if old.except.iter().all(|path| new.exempts(path)) => None,
        _ => Some("redirects to HTTPS some requests that it used to serve"),
    }
}
