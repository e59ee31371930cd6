//! What a route does: `pool`, `split`, `redirect` or `respond`.

use http::StatusCode;

use crate::config::resolve::context::{Context, all};
use crate::config::syntax::{Field, routes};
use crate::config::text::Span;
use crate::config::{Action, Pool, Respond, Share, Split, suggest};
use crate::value::{Redirect, Value};

pub struct Pools<'a> {
    /// Sorted.
    pub names: Vec<&'a str>,
    /// Beside `names`.
    pub pools: &'a [Option<Pool>],
}

pub fn action(
    entry: &Field<routes::Route>,
    key: Option<&[Value]>,
    pools: &Pools,
    cx: &mut Context,
) -> Option<Action> {
    let table = entry.value.as_ref()?;
    let spans = [
        &table.pool.span,
        &table.split.span,
        &table.redirect.span,
        &table.respond.span,
    ];
    if let Some(second) = spans.into_iter().flatten().nth(1) {
        let message = "a route may have only one of `pool`, `split`, `redirect` and `respond`";
        cx.report.add(second.clone(), message);
        return None;
    }
    if table.pool.is_present() {
        let name = table.pool.value.as_deref()?.trim();
        index(name, table.pool.span.clone()?, &pools.names, cx).map(Action::Pool)
    } else if table.split.is_present() {
        split(table, key, pools, cx).map(Action::Split)
    } else if table.redirect.is_present() {
        redirect(table.redirect.value.as_ref()?, cx).map(Action::Redirect)
    } else if table.respond.is_present() {
        respond(table.respond.value.as_ref()?, cx).map(Action::Respond)
    } else {
        if pools.names.len() > 1 {
            entry.refuse(
                cx.report,
                "with several pools, a route needs the setting `pool`",
            );
        }
        Some(Action::Pool(0))
    }
}

fn index(name: &str, span: Span, names: &[&str], cx: &mut Context) -> Option<usize> {
    let found = names.binary_search(&name).ok();
    if found.is_none() && !names.is_empty() {
        let advice = match cx.report.is_full() {
            true => String::new(),
            false => suggest::advice(name, names),
        };
        cx.report
            .add(span, format_args!("unknown pool `{name}`{advice}"));
    }
    found
}

fn split(
    table: &routes::Route,
    key: Option<&[Value]>,
    pools: &Pools,
    cx: &mut Context,
) -> Option<Split> {
    let shares = all(table.split.value.as_ref()?.0.iter().map(|(name, weight)| {
        let pool = index(name.get_ref(), name.span(), &pools.names, cx)?;
        Some(Share::new(pool, name.get_ref(), weight.value?.0))
    }))?;
    let key = match (key, shares.first()) {
        (None, Some(first)) => &pools.pools[first.pool].as_ref()?.key,
        (key, _) => key.unwrap_or_default(),
    };
    let split = Split::new(shares, key.to_vec());
    cx.check(
        &table.split,
        split.ok_or("`split` needs a pool with a share above 0"),
    )
}

fn redirect(table: &routes::Redirect, cx: &mut Context) -> Option<Redirect> {
    let status = StatusCode::from_u16(table.status.value?.0 as u16).ok()?;
    if (304..=306).contains(&status.as_u16()) {
        (table.status).refuse(
            cx.report,
            "a redirect's `status` must be 301, 302, 303, 307 or 308",
        );
    }
    let redirect = Redirect::new(&table.to.value.as_ref()?.0, status);
    let redirect = cx.check(
        &table.to,
        redirect.map_err(|error| format!("`to`: {error}")),
    )?;
    cx.note_uses(redirect.sources());
    Some(redirect)
}

fn respond(table: &routes::Respond, cx: &mut Context) -> Option<Respond> {
    let status = table.status.value?.0 as u16;
    let body = table.body.value.clone().unwrap_or_default();
    if matches!(status, 204 | 205 | 304) && !body.is_empty() {
        (table.body).refuse(
            cx.report,
            format_args!("a response with status {status} has no body"),
        );
    }
    Some(Respond {
        status: StatusCode::from_u16(status).ok()?,
        body: body.into(),
    })
}
