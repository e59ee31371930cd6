use std::rc::Rc;

use super::*;
use crate::sessions::clock;
use crate::sessions::learn::Id;
use crate::sessions::{Member, Owner, PoolSessions, Session, Sessions};
use crate::telemetry::stats::UpstreamStats;

const SETTINGS: &str = "key = 'cookie:SID'\nsessions = true";

/// One instance with no store.
struct Instance(Sessions, Config);

impl Instance {
    async fn start(settings: &str) -> Self {
        let mut instance = Self(Sessions::default(), config(settings));
        instance.reload(settings).await;
        instance
    }

    async fn reload(&mut self, settings: &str) {
        self.1 = config(settings);
        self.0.commit(self.0.prepare(&self.1).await.unwrap());
    }

    fn snapshot(&self, names: &[&str]) -> Rc<PoolSessions> {
        let stats = Arc::new(UpstreamStats::new(1));
        let members = names.iter().map(|name| Member {
            name,
            is_draining: false,
            stats: &stats,
        });
        let pool = PoolSessions::new(self.0.table(&self.1.pools[0]).unwrap(), members);
        self.0.publish([&pool]);
        Rc::new(pool)
    }
}

fn request(pool: &Rc<PoolSessions>, key: &str) -> Session {
    let mut session = Session::new(pool.clone());
    session.lookup(key.as_bytes(), key.contains('.'));
    session
}

fn placed(pool: &Rc<PoolSessions>, key: &str, upstream: usize) -> Session {
    let mut session = request(pool, key);
    assert!(session.place(upstream).is_none());
    session.owner();
    session
}

fn find(pool: &Rc<PoolSessions>, key: &str) -> Owner {
    request(pool, key).owner()
}

#[tokio::test]
async fn the_first_to_place_a_key_decides() {
    let pool = Instance::start(SETTINGS).await.snapshot(&["a", "b"]);
    let mut second = request(&pool, "k");
    assert_eq!(second.owner(), Owner::Unplaced);
    assert!(placed(&pool, "k", 0).is_new());
    second.place(1);
    assert_eq!(
        (second.owner(), second.is_new()),
        (Owner::Upstream(0), false)
    );
    assert_eq!(
        (pool.stats().placed, pool.count(0), pool.count(1)),
        (1, 1, 0)
    );
}

#[tokio::test]
async fn a_session_follows_its_name_and_moves_once_that_is_gone() {
    let instance = Instance::start(SETTINGS).await;
    placed(&instance.snapshot(&["a", "b"]), "k", 1);
    assert_eq!(
        find(&instance.snapshot(&["b", "a"]), "k"),
        Owner::Upstream(0)
    );

    let pool = instance.snapshot(&["a", "c"]);
    let [mut first, mut second] = [(); 2].map(|()| request(&pool, "k"));
    assert_eq!(first.owner(), Owner::Gone);
    assert_eq!(pool.entries().names.counts(), [("b".into(), 1)]);
    first.move_to(1);
    second.move_to(0);
    assert_eq!(
        find(&instance.snapshot(&["a", "b", "c"]), "k"),
        Owner::Upstream(2)
    );
    assert_eq!(pool.stats().moved, 1);
}

#[tokio::test]
async fn an_upstream_that_is_not_known_yet_keeps_its_sessions() {
    let instance = Instance::start(SETTINGS).await;
    let old = instance.snapshot(&["a"]);
    placed(&instance.snapshot(&["a", "b"]), "newer snapshot", 1);
    let entries = old.entries();
    let state = State::saved(Claim {
        upstream: entries.names.intern("c", clock::now()).unwrap(),
        rank: Rank::ISSUED,
    });
    entries.insert(
        digest("stranger"),
        state,
        Usage::new(clock::now(), true),
        clock::now(),
    );
    for key in ["newer snapshot", "stranger"] {
        request(&old, key).move_to(0);
        assert_eq!(find(&old, key), Owner::Unknown);
    }
}

#[tokio::test]
async fn only_an_id_issued_afresh_in_a_header_moves_a_session() {
    let pool = Instance::start(SETTINGS).await.snapshot(&["a", "b"]);
    let keyless = || Session::new(pool.clone());
    keyless().learn(&[Id::in_body("id")], 0);
    keyless().learn(&[Id::in_body("id")], 1);
    request(&pool, "id").learn(&[Id::in_header("id")], 1);
    let mut carrier = request(&pool, "other");
    carrier.carries(b"id");
    carrier.learn(&[Id::in_header("id")], 1);
    assert_eq!(find(&pool, "id"), Owner::Upstream(0));

    keyless().learn(&[Id::in_header("id")], 1);
    assert_eq!(find(&pool, "id"), Owner::Upstream(1));
    assert_eq!((pool.stats().learned, pool.stats().moved), (1, 1));
}

#[tokio::test]
async fn an_address_is_dropped_when_its_response_issues_an_id_and_other_keys_are_not() {
    let pool = Instance::start(SETTINGS).await.snapshot(&["a"]);
    for (key, after) in [("127.0.0.1", Owner::Unplaced), ("user", Owner::Upstream(0))] {
        placed(&pool, key, 0).learn(&[], 0);
        assert_eq!(find(&pool, key), Owner::Upstream(0));
        request(&pool, key).learn(&[Id::in_header("id")], 0);
        assert_eq!(find(&pool, key), after);
    }
}

#[tokio::test]
async fn a_request_holds_its_key_and_the_ids_that_it_learned() {
    let pool = Instance::start(SETTINGS).await.snapshot(&["a", "b"]);
    placed(&pool, "quoted", 1);
    let mut session = placed(&pool, "key", 0);
    session.learn(&[Id::in_body("id"), Id::in_body("quoted")], 0);
    let open = || {
        let usage = |key| pool.entries().peek(digest(key), clock::now()).unwrap().1;
        ["key", "id", "quoted"].map(|key| (usage(key).is_open(), usage(key).is_seen_again()))
    };
    assert_eq!(open(), [(true, false), (true, false), (false, false)]);
    drop(session);
    assert_eq!(pool.peek(b"key").await, Owner::Upstream(0));
    assert_eq!(open(), [(false, false); 3]);
}

#[tokio::test]
async fn a_table_outlives_reloads_until_its_pool_drops_the_setting() {
    let mut instance = Instance::start(SETTINGS).await;
    placed(&instance.snapshot(&["a"]), "k", 0);
    instance
        .reload("key = 'cookie:SID'\nsessions = { max = 5 }")
        .await;
    let stats = instance.snapshot(&["a"]).stats();
    assert_eq!((stats.sessions, stats.max), (1, 5));
    instance.reload("").await;
    instance.reload(SETTINGS).await;
    assert_eq!(find(&instance.snapshot(&["a"]), "k"), Owner::Unplaced);
}
