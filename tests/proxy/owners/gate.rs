//! `plan --max-moved` counts every edit that can send a request elsewhere, and no other.

use super::*;

const GATE: &str = "plan --to @new.toml --max-moved 5%";

/// The gate must fail with `cause`, or with none pass.
async fn check(setup: Setup, cause: &str) {
    let ran = run(&setup, GATE).await;
    let new = std::fs::read_to_string(setup.path("new.toml")).unwrap();
    let passed = ran.status == 0 && cause.is_empty();
    let failed = ran.status == 1 && ran.stderr.contains("--max-moved allows") && !cause.is_empty();
    assert!(
        passed || (failed && ran.stderr.contains(cause)),
        "{cause:?}: {ran:?}\n{new}"
    );
}

async fn check_routes(cases: &[(&str, &str, &str)]) {
    for (old, new, cause) in cases {
        check(change(&routed(old), &routed(new)), cause).await;
    }
}

#[tokio::test]
async fn hosts_and_paths_that_go_to_another_pool_count() {
    let api = "{ pool = 'api' }";
    let to_web = "would go to pool `web` instead of pool `api`";
    check_routes(&[
        (api, "{ pool = 'web' }", to_web),
        (
            api,
            "{ pool = 'api' }, { path = '/w', pool = 'web' }",
            "`*/w`, would go",
        ),
        (
            api,
            "{ pool = 'api' }, { host = '*.a.test', pool = 'web' }",
            to_web,
        ),
        (api, "{ path = '/v1', pool = 'api' }", "would have no route"),
        (api, "{ respond = { status = 503 } }", "a fixed 503"),
        (
            "{ host = ['a.test', 'b.test'], pool = 'api' }",
            "{ host = 'a.test', pool = 'api' }",
            "`b.test/`, went to pool `api`",
        ),
        // A host's own route outranks a longer path for any host.
        (
            "{ path = '/v1', pool = 'api' }",
            "{ path = '/v1', pool = 'api' }, { host = 'a.test', pool = 'web' }",
            "`a.test/v1`",
        ),
        (
            "{ redirect = { to = '/a' } }",
            "{ redirect = { to = '/b' } }",
            "redirected elsewhere",
        ),
        (
            "{ path = '/v1', pool = 'api' }",
            "{ path = '/v1', pool = 'api' }, { pool = 'web' }",
            "",
        ),
        (
            api,
            "{ path = ['/a', '/b'], pool = 'api', strip_path = true }, { pool = 'api' }",
            "",
        ),
        (
            "{ path = '/a', pool = 'api' }, { path = '/b', pool = 'api' }, { pool = 'web' }",
            "{ pool = 'web' }, { path = ['/b', '/a'], pool = 'api' }",
            "",
        ),
    ])
    .await;
}

#[tokio::test]
async fn conditions_count_where_a_request_can_meet_them() {
    let routes = |conditional: &[(&str, &str)]| {
        let route = |(when, pool): &(_, _)| format!("{{ when = {{ {when} }}, pool = '{pool}' }}, ");
        conditional.iter().map(route).collect::<String>() + "{ pool = 'api' }"
    };
    let (get, post) = (("method = 'GET'", "web"), ("method = 'POST'", "beta"));
    let debug = ("'header:Debug' = true", "beta");
    check_routes(&[
        (
            &routes(&[]),
            &routes(&[get]),
            "pool `web` instead of pool `api`",
        ),
        (
            &routes(&[get]),
            &routes(&[]),
            "pool `api` instead of pool `web`",
        ),
        (
            &routes(&[get]),
            &routes(&[("method = ['GET', 'HEAD']", "web")]),
            "route 2",
        ),
        (
            &routes(&[get, debug]),
            &routes(&[debug, get]),
            "pool `beta` instead of pool `web`",
        ),
        (&routes(&[get, debug]), &routes(&[get, debug]), ""),
        (&routes(&[get, post]), &routes(&[post, get]), ""),
        (&routes(&[]), &routes(&[("method = 'GET'", "api")]), ""),
    ])
    .await;
}

#[tokio::test]
async fn a_route_s_key_and_its_split_count() {
    let split = |weights: &str| format!("{{ split = {{ {weights} }} }}");
    let (api, canary) = ("{ pool = 'api' }", split("api = 95, beta = 5"));
    check_routes(&[
        (api, "{ pool = 'api', key = ['path'] }", "by another key"),
        (api, "{ pool = 'api', key = ['header:Key', 'ip'] }", ""),
        (api, &canary, ""),
        (&canary, &split("api = 90, beta = 10"), ""),
        (
            &canary,
            &split("api = 80, beta = 20"),
            "moves 15.00% of their keys",
        ),
        (
            &canary,
            &canary.replace("} }", "}, key = ['ip'] }"),
            "by another key",
        ),
    ])
    .await;
    // Each half of this edit is within the limit.
    let old = routed(api).replace("9097\"", "9097\", weight = 20");
    let new = routed(&split("api = 96, beta = 4")).replace("9097\"", "9097\", weight = 11");
    check(change(&old, &new), "with those that move within a pool").await;
}

#[tokio::test]
async fn a_route_follows_its_listener_s_address() {
    let config = |first, second| {
        let routes = routed("{ listener = 'inside', pool = 'api' }, { pool = 'web' }");
        let listener = |(port, name)| {
            format!("[[listeners]]\naddress = '127.0.0.1:{port}'\nname = '{name}'\n")
        };
        routes + &listener(first) + &listener(second)
    };
    let old = config((8001, "inside"), (8002, "outside"));
    for (new, cause) in [
        (config((8002, "outside"), (8001, "inside")), ""),
        (
            config((8002, "inside"), (8001, "outside")),
            "instead of pool `api`",
        ),
    ] {
        check(Setup::new(&old).file("new.toml", new), cause).await;
    }
}

#[tokio::test]
async fn a_listener_that_goes_or_begins_to_redirect_counts() {
    let listener = |port, redirect| {
        format!("[[listeners]]\naddress = '127.0.0.1:{port}'\nredirect_to_https = {redirect}\n")
    };
    let (plain, other) = (listener(8001, "false"), listener(8002, "false"));
    let except = listener(8001, "{ except = ['/a/b'] }");
    for (old, new, cause) in [
        (&plain, &except, "8001 redirects to HTTPS some requests"),
        (&except, &listener(8001, "true"), "that it used to serve"),
        (&except, &listener(8001, "{ except = ['/a'] }"), ""),
        (&except, &plain, ""),
        (&(plain.clone() + &other), &other, "8001 is removed"),
        (&plain, &(other.clone() + &plain), ""),
    ] {
        let [old, new] = [old, new].map(|listeners| named(&["a"], "") + listeners);
        check(Setup::new(&old).file("new.toml", new), cause).await;
    }
}

#[tokio::test]
async fn settings_that_move_requests_but_no_key_count() {
    let pool = |settings: &str| named(&["a", "b"], settings);
    let pin = |fields: &str| pool(&format!("pin = {{ {fields} }}"));
    let (pinned, by_ip) = (pin("secret = 'old'"), pool("key = 'ip'"));
    let trusting = |config: &str| format!("trusted_proxies = ['127.0.0.1']\n{config}");
    let by_body = pool("key = 'json:user'");
    let swapped = pool("")
        .replace("9097", "X")
        .replace("9098", "9097")
        .replace('X', "9098");
    let discovered = crate::support::pool(["{ discover = 'a.test:80' }"], "");
    let discovered = two_pools(&pool(""), &discovered);
    for (old, new, cause) in [
        (&pinned, pool(""), "drops `pin`"),
        (&pinned, pin("secret = 'new'"), "drops a pin secret"),
        (
            &pinned,
            pin("secret = 'old', cookie = 'other'"),
            "renames its pin's cookie",
        ),
        (&pinned, pin("secret = ['new', 'old']"), ""),
        (&pool("sessions = true"), pool(""), "drops `sessions`"),
        (
            &pool("sessions = true"),
            pool("sessions.idle = '1m'"),
            "forgets sessions sooner",
        ),
        (
            &pool("sessions.learn = ['json:id']"),
            pool("sessions = true"),
            "no longer learns",
        ),
        (&pool(""), pool("sessions = true\nretries = 1"), ""),
        (&pool(""), pool("load_bound = 1.25"), "spills more"),
        (
            &pool(""),
            pool("keyless = 'reject'"),
            "now rejects requests",
        ),
        (&pool(""), swapped, "gives `a` the address of `b`"),
        (
            &by_ip,
            trusting(&by_ip),
            "`ip` depends on `trusted_proxies`",
        ),
        (&pool(""), trusting(&pool("")), ""),
        (
            &by_body,
            format!("limits.max_peek_size = '1KiB'\n{by_body}"),
            "`max_peek_size`",
        ),
        (
            &discovered,
            format!("dns.servers = ['127.0.0.1:53']\n{discovered}"),
            "depends on DNS",
        ),
        (
            &pool(""),
            pool("").replace("pools.api", "pools.renamed"),
            "",
        ),
        (
            &pinned,
            pinned.replace("pools.api", "pools.renamed"),
            "instead of pool `api`",
        ),
    ] {
        check(change(old, &new), cause).await;
    }
}

#[tokio::test]
async fn backups_count_as_they_would_serve() {
    let old = named(&["a", "b", "c, backup = true"], "");
    for (new, cause) in [
        (
            &["a", "b, backup = true", "c, backup = true"][..],
            "of its keys, and",
        ),
        (
            &["a, drain = true", "b, drain = true", "c, backup = true"],
            "moves 100.00% of its keys,",
        ),
        (&["a", "b", "d, backup = true"], "while its backups serve"),
        (&["c, backup = true", "a", "b"], ""),
    ] {
        check(change(&old, &named(new, "")), cause).await;
    }
}

#[tokio::test]
async fn naming_a_pool_or_its_keys_does_not_hide_its_routes() {
    let setup = change(&routed("{ pool = 'api' }"), &routed("{ pool = 'web' }"));
    let setup = setup.file("keys", keys(3));
    for flags in ["--pool api", "--pool api --keys @keys --json"] {
        (run(&setup, &format!("{GATE} {flags}")).await).fails(1, "route 1");
    }
    assert_eq!(run(&setup, &format!("{GATE} --pool beta")).await.status, 0);
    let json = run(&setup, "plan --to @new.toml --json").await.lines();
    assert_eq!(json[0]["routes"][0]["moved"], 1.0);
}
