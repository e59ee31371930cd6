//! The pin cookie, which holds a client to an upstream. `docs/reference/pin.md` gives the format.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::time::SystemTime;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;
use xxhash_rust::xxh64::xxh64;

use crate::config::{self, SameSite};
use crate::placement::Member;
use crate::value::cookie;

const VERSION: &str = "1.";

/// The upstream's id, the seed and the time of issue, then two words of MAC.
type Words = [[u8; 8]; 5];

/// Cookies of our name that are checked, so that a request buys little hashing.
const MAX_CANDIDATES: usize = 4;

/// How many upstreams that have left the pool are remembered.
const MAX_FORMER: usize = 4096;

/// What a pin says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pin {
    /// `None` if the pool does not have it.
    pub upstream: Option<usize>,
    /// Its id, if this instance has never had it. Another may have, and this one may be late.
    pub unknown: Option<[u8; 8]>,
    /// What the session is placed by if that upstream cannot serve it.
    pub seed: [u8; 8],
    /// In seconds of Unix time.
    pub issued: u64,
    /// Signed with the first secret.
    pub is_current: bool,
    pub name: CookieName,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CookieName {
    /// As the config gives it.
    Plain,
    /// With a hash of the pool's name, for a client whose plain cookie is another pool's.
    Qualified,
}

pub struct Pins {
    config: config::Pin,
    pool: String,
    /// Never empty. The first signs.
    signers: Vec<Signer>,
    qualified_name: String,
    /// The ids of upstreams that have left the pool.
    former: HashSet<[u8; 8]>,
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
            qualified_name: format!("{}.{:08x}", config.cookie, xxh64(pool.as_bytes(), 0) as u32),
            former: HashSet::new(),
        }
    }

    /// Remembers the upstreams that `old` knew.
    pub fn after(mut self, old: Option<&Self>) -> Self {
        if let Some(old) = old {
            let ids = old.signers.iter().flat_map(|signer| &signer.ids);
            let has_left =
                |id: &&[u8; 8]| self.signers.iter().all(|s| !s.members.contains_key(*id));
            let left = ids.chain(&old.former).filter(has_left);
            self.former = left.take(MAX_FORMER).copied().collect();
        }
        self
    }

    /// The request's first pin that is whole, ours and unexpired at `now`.
    pub fn read(&self, headers: &HeaderMap, now: u64) -> Option<Pin> {
        [CookieName::Plain, CookieName::Qualified]
            .into_iter()
            .find_map(|name| {
                let mut pins =
                    (self.candidates(headers, name)).filter_map(|value| self.verify(value, name));
                pins.find(|pin| self.time_left(pin.issued, now) != Some(0))
            })
    }

    /// Whether the request has a pin of our plain name that we did not sign.
    pub fn has_foreign(&self, headers: &HeaderMap) -> bool {
        (self.candidates(headers, CookieName::Plain)).any(|value| {
            value.starts_with(VERSION.as_bytes()) && self.verify(value, CookieName::Plain).is_none()
        })
    }

    /// Whether a browser would let one of their cookies replace the other's.
    pub fn collides_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.config, &other.config);
        self.pool != other.pool
            && (&ours.cookie, &ours.path, &ours.domain)
                == (&theirs.cookie, &theirs.path, &theirs.domain)
    }

    /// Whether `renew` is to extend this pin now. Doing so on every response would make none
    /// cacheable, so it waits for a tenth of `max_age`.
    pub fn is_due(&self, pin: &Pin, now: u64) -> bool {
        let max_age = self.config.max_age.filter(|_| self.config.renew);
        max_age.is_some_and(|age| now.saturating_sub(pin.issued) >= (age.as_secs() / 10).max(1))
    }

    /// The `Set-Cookie` value that pins a session to `upstream`.
    pub fn issue(
        &self,
        name: CookieName,
        upstream: usize,
        seed: [u8; 8],
        issued: u64,
        now: u64,
        is_https: bool,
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
        let mut text = format!("{}={VERSION}{value}; Path={}", self.name(name), config.path);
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
        if config.secure.unwrap_or(is_https) {
            text.push_str("; Secure");
        }
        if config.partitioned {
            text.push_str("; Partitioned");
        }
        text.try_into().ok()
    }

    fn name(&self, name: CookieName) -> &str {
        match name {
            CookieName::Plain => &self.config.cookie,
            CookieName::Qualified => &self.qualified_name,
        }
    }

    fn candidates<'a>(
        &self,
        headers: &'a HeaderMap,
        name: CookieName,
    ) -> impl Iterator<Item = &'a [u8]> {
        cookie::values(headers, self.name(name)).take(MAX_CANDIDATES)
    }

    fn verify(&self, value: &[u8], name: CookieName) -> Option<Pin> {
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
        let upstream = self.signers[signer].members.get(&claim[0]).copied();
        Some(Pin {
            upstream,
            unknown: Some(claim[0]).filter(|id| upstream.is_none() && !self.former.contains(id)),
            name,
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
