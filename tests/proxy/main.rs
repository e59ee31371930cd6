//! Black-box tests: the real binary, over real sockets. One module a topic.

mod support;

mod check;
mod harness;
mod owners;
mod roundtrip;
