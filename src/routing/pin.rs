//! The pin cookie, which holds a client to an upstream. `docs/sessions.md` gives the format.

use std::collections::HashMap;
use std::fmt::Write;
use std::time::SystemTime;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;

use super::cookie;
use crate::config::{self, SameSite};
use crate::placement::Member;

const VERSION: &str = "1.";

/// The upstream's id, the seed and the time of issue, then two words of MAC.
type Words = [[u8; 8]; 5];

/// Cookies of our name that are checked, so that a request buys little hashing.
const MAX_CANDIDATES: usize = 4;

/// What a pin says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pin {
    /// `None` if the pool no longer has it.
    pub upstream: Option<usize>,
    /// What the session is placed by if that upstream cannot serve it.
    pub seed: [u8; 8],
    /// In seconds of Unix time.
    pub issued: u64,
    /// Signed with the first secret.
    pub is_current: bool,
}

pub struct Pins {
    config: config::Pin,
    pool: String,
    /// Never empty. The first signs.
    signers: Vec<Signer>,
}

struct Signer {
    key: hmac::Key,
    /// Each member's id, which shows nothing of its name.
    ids: Vec<[u8; 8]>,
    members: HashMap<[u8; 8], usize>,
}

impl Pins {
    pub fn new(config: &config::Pin, pool: &str, members: &[Member]) -> Self {
        let signer = |secret: &config::Secret| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
            let id = |member: &Member| mac(&key, b'u', pool, member.name().as_bytes())[0];
            let ids: Vec<_> = members.iter().map(id).collect();
            Signer {
                key,
                members: ids.iter().copied().zip(0..).collect(),
                ids,
            }
        };
        Self {
            config: config.clone(),
            pool: pool.to_owned(),
            signers: config.secrets.iter().map(signer).collect(),
        }
    }

    /// The request's first pin that is whole, ours and unexpired at `now`.
    pub fn read(&self, headers: &HeaderMap, now: u64) -> Option<Pin> {
        let mut pins = cookie::values(headers, &self.config.cookie)
            .take(MAX_CANDIDATES)
            .filter_map(|value| self.verify(value));
        pins.find(|pin| self.time_left(pin.issued, now) != Some(0))
    }

    /// The `Set-Cookie` value that pins a session to `upstream`.
    pub fn issue(
        &self,
        upstream: usize,
        seed: [u8; 8],
        issued: u64,
        now: u64,
        over_tls: bool,
    ) -> Option<HeaderValue> {
        let (signer, config) = (&self.signers[0], &self.config);
        let mut words: Words = [
            signer.ids[upstream],
            seed,
            issued.to_be_bytes(),
            [0; 8],
            [0; 8],
        ];
        let (claim, signature) = words.split_at_mut(3);
        signature.copy_from_slice(&mac(&signer.key, b'c', &self.pool, claim.as_flattened()));

        let value = BASE64.encode(words.as_flattened());
        let mut text = format!("{}={VERSION}{value}; Path={}", config.cookie, config.path);
        if let Some(domain) = &config.domain {
            write!(text, "; Domain={domain}").ok()?;
        }
        if let Some(seconds) = self.time_left(issued, now) {
            write!(text, "; Max-Age={seconds}").ok()?;
        }
        text.push_str(match config.same_site {
            SameSite::Lax => "; HttpOnly; SameSite=Lax",
            SameSite::Strict => "; HttpOnly; SameSite=Strict",
            SameSite::None => "; HttpOnly; SameSite=None",
        });
        if config.secure.unwrap_or(over_tls) {
            text.push_str("; Secure");
        }
        text.try_into().ok()
    }

    fn verify(&self, value: &[u8]) -> Option<Pin> {
        let mut words = Words::default();
        let length = BASE64
            .decode_slice(
                value.strip_prefix(VERSION.as_bytes())?,
                words.as_flattened_mut(),
            )
            .ok()?;
        let (claim, signature) = words.split_at(3);
        let signed = |signer: &Signer| {
            let expected = mac(&signer.key, b'c', &self.pool, claim.as_flattened());
            bool::from(expected.as_flattened().ct_eq(signature.as_flattened()))
        };
        let signer = self
            .signers
            .iter()
            .position(signed)
            .filter(|_| length == size_of::<Words>())?;
        Some(Pin {
            upstream: self.signers[signer].members.get(&claim[0]).copied(),
            seed: claim[1],
            issued: u64::from_be_bytes(claim[2]),
            is_current: signer == 0,
        })
    }

    fn time_left(&self, issued: u64, now: u64) -> Option<u64> {
        Some(
            self.config
                .max_age?
                .as_secs()
                .saturating_sub(now.saturating_sub(issued)),
        )
    }
}

/// The clock that pins are issued and expire by.
pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs())
}

/// Binds `data` to its purpose and its pool, whose name holds no zero byte.
fn mac(key: &hmac::Key, purpose: u8, pool: &str, data: &[u8]) -> [[u8; 8]; 2] {
    let mut context = hmac::Context::with_key(key);
    for part in [&[purpose], pool.as_bytes(), &[0], data] {
        context.update(part);
    }
    let tag = context.sign();
    let (words, _) = tag.as_ref().as_chunks();
    [words[0], words[1]]
}
