//! Black-box tests: the real binary, over real sockets. One module a topic.

mod support;

mod check;
mod dns;
mod first_mistakes;
mod grpc;
mod guarantees;
mod harness;
mod headers;
mod health;
mod http2;
mod http2_pool;
mod idle;
mod keys;
mod large;
mod limits;
mod listeners;
mod load_bound;
mod moves;
mod operate;
mod owners;
mod pin;
mod reload;
mod replication;
mod requests;
mod responses;
mod retries;
mod roundtrip;
mod routes;
mod sessions;
mod shutdown;
mod streams;
mod tls;
mod upgrades;
