//! Lookup and build times of the default ring, beside the pingora-ketama crate.
//!
//! Run with `cargo bench --bench placement`.

use std::{hint::black_box, net::SocketAddr, time::Duration};

use criterion::{Bencher, BenchmarkId, Criterion, criterion_group, criterion_main};
use pingora_ketama::{Bucket, Continuum};
use ringway::placement::{Algorithm, Member, Placement};

/// Enough distinct keys that neither the caches nor the branch predictor learn the answers.
const KEYS: usize = 1 << 16;
const ONE_PROBE: Algorithm = Algorithm::Ring {
    vnodes: 160,
    probes: 1,
};

fn lookup(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("lookup");
    for size in [4, 100, 1000] {
        let id = |name| BenchmarkId::new(name, size);
        let ketama = Continuum::new(&buckets(size));
        let ring = place(Algorithm::default(), &members(size));
        let one_probe = place(ONE_PROBE, &members(size));

        group.bench_function(id("pingora-ketama"), |b| {
            each_key(b, |key| ketama.node(key))
        });
        group.bench_function(id("ring"), |b| each_key(b, |key| ring.owner(key)));
        group.bench_function(id("ring-1-probe"), |b| {
            each_key(b, |key| one_probe.owner(key))
        });
        group.bench_function(id("ring-half-down"), |b| {
            each_key(b, |key| ring.first(key, |member| member % 2 == 0));
        });
    }
    group.finish();
}

fn build(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("build");
    group.sample_size(20);
    for size in [100, 1000] {
        let id = |name| BenchmarkId::new(name, size);
        let (buckets, members) = (buckets(size), members(size));
        group.bench_function(id("pingora-ketama"), |b| {
            b.iter(|| Continuum::new(&buckets))
        });
        group.bench_function(id("ring"), |b| {
            b.iter(|| place(Algorithm::default(), &members))
        });
    }
    group.finish();
}

/// Times one lookup, of a different key each time.
fn each_key<T>(bencher: &mut Bencher<'_>, find: impl Fn(&[u8]) -> T) {
    let keys: Vec<String> = (0..KEYS).map(|n| format!("session-{n:08}")).collect();
    let mut keys = keys.iter().cycle();
    bencher.iter(|| keys.next().map(|key| find(black_box(key.as_bytes()))));
}

fn addresses(size: u16) -> impl Iterator<Item = SocketAddr> {
    (0..size).map(|n| SocketAddr::from(([127, 0, 0, 1], 9000 + n)))
}

fn buckets(size: u16) -> Vec<Bucket> {
    addresses(size)
        .map(|address| Bucket::new(address, 1))
        .collect()
}

fn members(size: u16) -> Vec<Member> {
    addresses(size)
        .map(|address| Member::new(address.to_string()))
        .collect()
}

fn place(algorithm: Algorithm, members: &[Member]) -> Placement {
    Placement::new(algorithm, members).expect("the names are distinct")
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .nresamples(2000);
    targets = lookup, build
}
criterion_main!(benches);
