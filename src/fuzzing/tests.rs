use std::path::Path;

use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderMap, Method, Request};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::reply::decode;

/// A target's samples, and then `count` seeded mutations of them.
fn inputs(target: &str, count: usize) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("fuzz/seeds")
        .join(target);
    let mut samples: Vec<_> = folder
        .read_dir()
        .unwrap()
        .map(|entry| std::fs::read(entry.unwrap().path()).unwrap())
        .collect();
    samples.sort();
    let mut rng = Rng::with_seed(1);
    let mut mutate = |_| {
        let mut input = rng.choice(&samples).unwrap().clone();
        for _ in 0..rng.u8(1..4) {
            let donor = rng.choice(&samples).unwrap();
            let lines: Vec<_> = donor.split_inclusive(|&byte| byte == b'\n').collect();
            let at = rng.usize(..=input.len());
            let line_start = input[..at]
                .iter()
                .rposition(|&byte| byte == b'\n')
                .map_or(0, |end| end + 1);
            match rng.u8(..4) {
                0 => drop(input.drain(at..input.len().min(at + rng.usize(1..6)))),
                1 => input.insert(at, *rng.choice(donor).unwrap()),
                2 => input.insert(at, rng.u8(..)),
                _ => drop(input.splice(
                    line_start..line_start,
                    rng.choice(lines).unwrap().iter().copied(),
                )),
            }
        }
        input
    };
    let mutations: Vec<_> = (0..count).map(&mut mutate).collect();
    [samples, mutations].concat()
}

macro_rules! holds {
    ($($test:ident: $target:ident * $count:literal,)+) => {$(
        #[test]
        fn $test() {
            for input in inputs(stringify!($target), $count) {
                let outcome = std::panic::catch_unwind(|| super::$target(&input));
                assert!(outcome.is_ok(), "{}", input.escape_ascii());
            }
        }
    )+};
}

holds! {
    a_reply_is_the_same_however_it_is_split: reply * 3000,
    no_neighbour_hides_a_cookie: cookie * 2000,
    no_client_chooses_its_address: forwarded * 2000,
    a_target_keeps_to_its_route: target * 3000,
    no_pin_can_be_forged: pin * 500,
    any_file_gives_a_config_or_errors: config * 300,
    a_body_gives_one_value_however_it_is_split: body * 3000,
    an_id_is_not_learned_before_it_is_whole: learned * 200,
    any_token_gives_a_claim_or_none: token * 2000,
    an_issued_cookie_comes_back_the_same: set_cookie * 2000,
    any_certificate_can_be_read: certificate * 3000,
    a_template_is_written_as_it_is_read: template * 2000,
    any_session_file_loads_or_is_refused: session_file * 1000,
    any_response_costs_a_learner_little: learner * 300,
}

/// The status, headers, body and trailers that hyper's client reads from `data`.
async fn by_hyper(
    data: &[u8],
    method: Method,
) -> Option<(http::Response<Bytes>, Option<HeaderMap>)> {
    let (ours, mut theirs) = tokio::io::duplex(1 << 16);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(ours))
        .await
        .ok()?;
    let answer = async {
        theirs.read_u8().await.unwrap();
        theirs.write_all(data).await.unwrap();
        theirs.shutdown().await.unwrap();
    };
    let ask = async move {
        let request = Request::builder()
            .method(method)
            .body(Empty::<Bytes>::new())
            .unwrap();
        let (head, body) = sender.send_request(request).await.ok()?.into_parts();
        let body = body.collect().await.ok()?;
        let trailers = body.trailers().cloned();
        Some((http::Response::from_parts(head, body.to_bytes()), trailers))
    };
    tokio::join!(ask, answer, connection).0
}

#[tokio::test]
async fn the_codec_agrees_with_hyper_wherever_both_accept() {
    let mut compared = 0;
    for input in inputs("reply", 4000) {
        for method in [Method::GET, Method::HEAD] {
            let ours =
                decode(&input, method == Method::HEAD, || usize::MAX).filter(|ours| ours.is_whole);
            let Some(ours) = ours else { continue };
            let Some((theirs, trailers)) = by_hyper(&input, method).await else {
                continue;
            };
            let shown = input.escape_ascii();
            assert_eq!(
                (ours.status, &ours.body[..]),
                (theirs.status(), &theirs.body()[..]),
                "{shown}"
            );
            let trailers = trailers.unwrap_or_default();
            for (ours, theirs) in [
                (&ours.headers, theirs.headers()),
                (&ours.trailers.unwrap_or_default(), &trailers),
            ] {
                for name in ours.keys().filter(|name| *name != "content-length") {
                    assert!(
                        ours.get_all(name) == theirs.get_all(name),
                        "{name} in {shown}"
                    );
                }
            }
            compared += 1;
        }
    }
    assert!(compared > 2000, "{compared}");
}
