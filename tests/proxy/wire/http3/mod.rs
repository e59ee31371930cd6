//! HTTP/3, with a quinn client. `tests/http3` uses curl, ngtcp2 and Chromium.

mod client;
mod connections;
mod malformed;
mod requests;
