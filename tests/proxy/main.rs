//! Black-box tests: the real binary, over real sockets. One module a topic.

mod support;

mod check;
mod grpc;
mod harness;
mod headers;
mod http2;
mod idle;
mod keys;
mod limits;
mod listeners;
mod owners;
mod requests;
mod responses;
mod roundtrip;
mod routes;
mod streams;
mod tls;
mod upgrades;
