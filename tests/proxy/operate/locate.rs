//! `POST /locate` must say what a request would do, and why.

use serde_json::{Value, json};

use super::ask;
use crate::support::{ALERT, Echo, KEYS, Message, Ringway, key_preferring, named, pool};

async fn locate(proxy: &Ringway, question: Value) -> Message {
    ask(proxy.admin, "POST /locate", &[], &question.to_string()).await
}

#[tokio::test]
async fn it_agrees_with_real_requests_before_and_after_a_failure() {
    for algorithm in ["ring", "maglev", "nginx"] {
        let echoes = Echo::many(["a", "b", "c"]);
        let config = pool(&echoes, &format!("algorithm = '{algorithm}'")) + ALERT;
        let proxy = Ringway::start(&config).await;
        let keys: Vec<_> = (0..KEYS).map(|key| key.to_string()).collect();
        let home = proxy.owners().await;
        for (health, state) in [(200, "up"), (503, "down")] {
            echoes[1].set_health(health);
            proxy.wait_state("b", state).await;
            let answers = locate(&proxy, json!({"keys": keys})).await.json();
            for (key, owner) in proxy.owners().await.iter().enumerate() {
                let (answer, first) = (&answers[key], &answers[key]["passed_over"][0]["name"]);
                assert_eq!(answer["upstreams"][0], **owner, "{algorithm}: {answer}");
                assert_eq!(
                    first.as_str().unwrap_or(owner),
                    home[key],
                    "{algorithm}: {answer}"
                );
            }
        }
    }
}

#[tokio::test]
async fn it_says_why() {
    let echoes = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&(pool(&echoes, "") + ALERT)).await;
    let key = key_preferring(&["b", "c", "a"]);
    let explain = async || {
        let answer = locate(&proxy, json!({"pool": "api", "key": key}))
            .await
            .json();
        json!([answer["upstreams"], answer["reason"]])
    };
    let first = "b is first in the key's preference list";
    assert_eq!(explain().await, json!([["b", "c", "a"], first]));

    echoes[1].set_health(503);
    proxy.wait_state("b", "down").await;
    assert_eq!(
        explain().await,
        json!([["c", "a"], "c stands in, since b is down"])
    );

    proxy
        .reload(&(pool(&echoes, "failover = false") + ALERT))
        .await;
    let refused = "refused with 503: its owner b is down, and `failover` is off";
    assert_eq!(explain().await, json!([[], refused]));

    proxy.reload(&(pool(&echoes, "") + ALERT)).await;
    for echo in &echoes {
        echo.set_health(503);
        proxy.wait_state(&echo.name, "down").await;
    }
    let tried = format!("{first}; it is down, but no other is up, so it is tried anyway");
    assert_eq!(explain().await, json!([["b", "c", "a"], tried]));
}

#[tokio::test]
async fn it_accounts_for_a_ramp_and_a_drain() {
    let [a, b] = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&pool([&a], "ramp = '1000h'")).await;
    let key = key_preferring(&["b", "a"]);
    let draining = named("b", format!("'{}'", b.address()), ", drain = true");
    for (entry, state) in [(b.to_string(), "ramping"), (draining, "draining")] {
        proxy
            .reload(&pool([a.to_string(), entry], "ramp = '1000h'"))
            .await;
        proxy.wait_state("b", state).await;
        let answer = locate(&proxy, json!({"key": key})).await.json();
        assert_eq!(answer["reason"], format!("a stands in, since b is {state}"));
        assert_eq!(proxy.get("/", &[("Key", &key)]).await.upstream(), "a");
    }
}

#[tokio::test]
async fn its_digest_finds_the_key_in_the_access_log() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "key = ['query:user', 'ip']")).await;
    proxy.get("/?user=a+%C3%A9", &[]).await;
    proxy.get("/", &[]).await;
    for question in [
        json!({"key": "a é"}),
        json!({"key": "::ffff:127.0.0.1", "source": "ip"}),
    ] {
        let answer = locate(&proxy, question).await.json();
        let field = format!("key_digest={}", answer["key_digest"].as_str().unwrap());
        proxy.stdout.wait_for(&field).await;
    }
}

#[tokio::test]
async fn a_bad_question_is_told_the_cause() {
    let echo = Echo::start("a");
    let config = format!(
        "[[routes]]\npool = 'api'\n[[routes]]\npath = '/web'\npool = 'web'\n\
         [pools.web]\nkey = []\nupstreams = [{echo}]\n{}",
        pool([&echo], "")
    );
    let proxy = Ringway::start(&config).await;
    for (question, status, cause) in [
        (json!("k"), 400, "expected JSON"),
        (json!({"kee": "k"}), 400, "unknown field `kee`"),
        (json!({"key": "k"}), 400, "api, web"),
        (
            json!({"pool": "apj", "key": "k"}),
            404,
            "no pool is named `apj`",
        ),
        (json!({"pool": "web", "key": "k"}), 400, "has no `key`"),
        (json!({"pool": "api"}), 400, "either `key` or `keys`"),
        (
            json!({"pool": "api", "keys": ["k", ""]}),
            400,
            "key 2: an empty value",
        ),
        (
            json!({"pool": "api", "keys": vec!["k"; 1001]}),
            400,
            "at most 1000",
        ),
        (
            json!({"pool": "api", "key": "k", "replicas": 0}),
            400,
            "at least 1",
        ),
        (
            json!({"pool": "api", "key": "k", "source": "ipp"}),
            400,
            "did you mean `ip`",
        ),
    ] {
        let reply = locate(&proxy, question).await;
        assert_eq!(reply.status(), status, "{reply:?}");
        assert!(
            reply.json()["error"].as_str().unwrap().contains(cause),
            "{reply:?}"
        );
    }
    let most = json!({"pool": "api", "key": "k", "replicas": u64::MAX});
    assert_eq!(locate(&proxy, most).await.json()["upstreams"], json!(["a"]));
}

#[tokio::test]
async fn a_key_that_is_a_table_is_named_as_status_spells_it() {
    let echoes = Echo::many(["a", "b", "c"]);
    let key = "key = ['network:24,64', { from = 'cookie:s', match = '^[^.]+' }]";
    let proxy = Ringway::start(&pool(&echoes, key)).await;
    let sources = proxy.status().await["pools"]["api"]["key"].take();
    let owner = async |source: &Value, key: &str| {
        let body = json!({"source": source, "key": key}).to_string();
        ask(proxy.admin, "POST /locate", &[], &body).await.json()["upstreams"][0].take()
    };
    let served = proxy.get("/", &[]).await;
    for key in ["127.0.0.9", "127.0.0.0/24"] {
        assert_eq!(owner(&sources[0], key).await, served.upstream());
    }
    assert_eq!(
        owner(&sources[1], &key_preferring(&["c", "a", "b"])).await,
        "c"
    );
}
