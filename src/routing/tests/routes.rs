use super::config;
use crate::config::{HostPattern, Route};
use crate::routing::Unrouted;
use crate::routing::routes::Routes;

/// The ranking as the manual words it.
fn best(routes: &[Route], host: &str, path: &str) -> Option<usize> {
    let rank = |(index, route): (usize, &Route)| {
        let by_host = match &route.host {
            Some(HostPattern::Exact(name)) => (name[..] == *host).then_some(usize::MAX)?,
            Some(HostPattern::Wildcard(end)) => host.ends_with(&end[..]).then_some(end.len())?,
            None => 0,
        };
        let rest = path.strip_prefix(&route.path)?;
        (rest.is_empty() || rest.starts_with('/')).then_some((by_host, route.path.len(), index))
    };
    let best = routes.iter().enumerate().filter_map(rank).max();
    best.map(|(.., index)| index)
}

#[test]
fn the_tables_agree_with_a_search_of_every_route() {
    let hosts = ["x.a.test", "a.test", "*.a.test", "*.test"].map(|host| format!("host = '{host}'"));
    let paths = ["/", "/a", "/ab", "/a/b"];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut text = String::from("[[routes]]\npool = 'api'\nhost = 'other.example'\n");
        for host in hosts.iter().map(String::as_str).chain([""]) {
            for path in paths.into_iter().filter(|_| rng.u8(..4) == 0) {
                text += &format!("[[routes]]\npool = 'api'\npath = '{path}'\n{host}\n");
            }
        }
        let routes = config(&text).routes;
        let tables = Routes::new(&routes);
        for host in ["a.test", "x.a.test", "y.x.a.test", "xa.test", "test", ""] {
            for path in ["/", "/a", "/a/", "/abc", "/ab/c", "/a/b/c", "/a/bc"] {
                let expected = best(&routes, host, path).ok_or(Unrouted::NoMatch);
                for host in [host.into(), host.to_uppercase() + ".:80"] {
                    let found = tables.find(&routes, host.as_bytes(), path);
                    assert_eq!(found, expected, "{host} {path}\n{text}");
                }
            }
        }
    }
}
