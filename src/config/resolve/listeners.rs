//! The client listeners and the admin listener.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::context::{Context, distinct};
use super::tls;
use crate::config::syntax::{Field, Toggle, file};
use crate::config::{Address, Admin, HttpsRedirect, Listener};

pub fn listener(entry: &Field<file::Listener>, cx: &mut Context) -> Option<Listener> {
    let table = entry.value.as_ref()?;
    let https_redirect =
        Toggle::enabled(&table.redirect_to_https).and_then(|table| https_redirect(table, cx));
    check_http3(table, cx);
    let mut tls = None;
    if !table.has_tls() {
        table.client_ca.refuse(
            cx.report,
            "`client_ca` needs `certificates` or `acme`, since it is part of TLS",
        );
    } else if table.certificates.has_no_entries() && !table.acme.is_present() {
        table.certificates.refuse(
            cx.report,
            "`certificates` is empty; for plain HTTP, leave it out",
        );
    } else {
        if Toggle::enabled(&table.redirect_to_https).is_some() {
            let message =
                "`redirect_to_https` belongs on a listener without TLS; this one is HTTPS already";
            table.redirect_to_https.refuse(cx.report, message);
        }
        tls = Some(tls::server(table, cx)?);
    }
    Some(Listener {
        address: table.address.value.as_ref()?.0,
        proxy_protocol: table.proxy_protocol.value?,
        tls,
        acme: distinct(table.acme.values().map(|name| &name.0)),
        http3: table.http3.value?,
        https_redirect,
        name: table.name.value.as_ref().map(|name| name.0.clone()),
        half_close: table.half_close.value?,
        title_case_headers: table.title_case_headers.value?,
    })
}

fn check_http3(table: &file::Listener, cx: &mut Context) {
    if table.http3.value != Some(true) {
        return;
    }
    cx.require(&table.http3, "http3", "http3", cfg!(feature = "http3"));
    if !table.has_tls() {
        let message = "`http3` is always encrypted, so it needs a listener with TLS";
        table.http3.refuse(cx.report, message);
    }
    if table.proxy_protocol.value == Some(true) {
        let message = "`http3` cannot be used with `proxy_protocol`, because HTTP/3 cannot carry a PROXY header";
        table.http3.refuse(cx.report, message);
    }
}

fn https_redirect(table: &file::HttpsRedirect, cx: &mut Context) -> Option<HttpsRedirect> {
    for entry in table.except.entries() {
        if entry.value.as_ref().is_some_and(|path| path.0.is_empty()) {
            entry.refuse(
                cx.report,
                "`/` is a prefix of every path, so nothing would be redirected",
            );
        }
    }
    Some(HttpsRedirect {
        port: table.port.value?.0 as u16,
        except: table.except.values().map(|path| path.0.clone()).collect(),
    })
}

pub fn admin(table: &file::Admin, cx: &mut Context) -> Option<Admin> {
    let token = table.token.value.clone();
    if token
        .as_ref()
        .is_some_and(|token| !token.expose().bytes().all(|b| b.is_ascii_graphic()))
    {
        table.token.refuse(
            cx.report,
            "`token` is sent in a header, so it must be ASCII with no spaces",
        );
    }
    Some(Admin {
        address: table.address.value.as_ref()?.0,
        token,
    })
}

/// Checks that there is a listener, and that all could be bound at once.
pub fn check_ports(file: &file::File, cx: &mut Context) {
    if file.listeners.has_no_entries() {
        file.listeners.refuse(
            cx.report,
            "a listener is needed, such as [[listeners]] with its `address`",
        );
    }
    let listeners = file
        .listeners
        .values()
        .map(|listener| (&listener.address, None));
    let admin = file
        .admin
        .value
        .iter()
        .map(|admin| (&admin.address, file.admin.span.clone()));
    let mut taken = Vec::new();
    for (field, table_span) in listeners.chain(admin) {
        let Some(address) = field.value.as_ref().map(|address| address.0) else {
            continue;
        };
        if let Some(other) = taken.iter().find(|&&other| collide(address, other)) {
            let message =
                format!("duplicate port: {address} is already taken by the listener on {other}");
            cx.report.add(field.span.clone().or(table_span), message);
        }
        taken.push(address);
    }
}

pub fn check_trust(file: &file::File, cx: &mut Context) {
    if !file.trusted_proxies.has_no_entries() {
        return;
    }
    for listener in file.listeners.values() {
        if listener.proxy_protocol.value == Some(true) {
            let message = "`proxy_protocol` accepts connections only from `trusted_proxies`, which is empty; list the load balancer there";
            listener.proxy_protocol.refuse(cx.report, message);
        }
    }
}

pub fn addresses(file: &file::File) -> Vec<SocketAddr> {
    let address = |listener: &file::Listener| Some(listener.address.value.as_ref()?.0);
    file.listeners.values().filter_map(address).collect()
}

/// Refuses an upstream that is the proxy itself, as far as that shows without DNS. One request
/// to it would take every descriptor.
pub fn check_loop(upstream: &Address, listeners: &[SocketAddr]) -> Result<(), String> {
    let dialled = match upstream {
        Address::Socket(address) => *address,
        Address::Host { host, port } if host == "localhost" => (Ipv4Addr::LOCALHOST, *port).into(),
        _ => return Ok(()),
    };
    // Dialling the unspecified address reaches loopback.
    let ip: IpAddr = match dialled.ip().to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    let reached = |listener: &&SocketAddr| {
        collide(**listener, (ip, dialled.port()).into())
            && (ip.is_loopback() || listener.ip().to_canonical() == ip)
    };
    match listeners.iter().find(reached) {
        Some(listener) => Err(format!(
            "this upstream is the proxy's own listener on {listener}, so requests would loop"
        )),
        None => Ok(()),
    }
}

fn collide(a: SocketAddr, b: SocketAddr) -> bool {
    // `[::]` takes IPv4 too, but `0.0.0.0` leaves IPv6 free.
    let covers =
        |a: IpAddr, b: IpAddr| a == b || a.is_unspecified() && (a.is_ipv6() || b.is_ipv4());
    let (a_ip, b_ip) = (a.ip().to_canonical(), b.ip().to_canonical());
    a.port() != 0 && a.port() == b.port() && (covers(a_ip, b_ip) || covers(b_ip, a_ip))
}
