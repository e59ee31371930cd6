//! What the two processes say. They may be of different releases, so fields are only ever added.

use serde::{Deserialize, Serialize};

use crate::sessions::clock::Millis;
use crate::sessions::digest::Digest;
use crate::sessions::entries::Entries;
use crate::sessions::entry::{Claim, Usage};
use crate::sessions::shared::record;

/// Each gets an [`Answer`], in order.
#[derive(Serialize, Deserialize)]
pub struct Message {
    pub pool: String,
    pub verb: Verb,
    pub sessions: Vec<Record>,
}

/// `Copy` carries many sessions. The others carry one, and mean what the store's operations do.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    Copy,
    Propose,
    Merge,
    Impose,
    Remove,
}

/// The digest, the claim as the store has it, the idle time, and whether the key was seen again.
#[derive(Serialize, Deserialize)]
pub struct Record(String, String, Millis, bool);

#[derive(Default, Serialize, Deserialize)]
pub struct Answer {
    /// The claim that stands, if the message was about one session.
    pub claim: Option<String>,
}

impl Record {
    pub fn new(entries: &Entries, digest: Digest, claim: Claim, usage: Usage, now: Millis) -> Self {
        let (digest, claim) = (digest.to_string(), record::encode(entries, claim));
        Self(digest, claim, usage.idle(now), usage.is_seen_again())
    }

    pub fn without_claim(digest: Digest) -> Self {
        Self(digest.to_string(), String::new(), 0, false)
    }

    pub fn digest(&self) -> Option<Digest> {
        Digest::parse(&self.0)
    }

    pub fn claim(&self, entries: &Entries, now: Millis) -> Option<Claim> {
        record::decode(entries, self.1.as_bytes(), now)
    }

    pub fn usage(&self, now: Millis) -> Usage {
        Usage::new(now.saturating_sub(self.2), self.3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_keep_their_recorded_form() {
        let text = r#"{"pool":"api","verb":"copy","sessions":[["af1349b9f5f9a1a6a0404dea36dcc949","1 7 a",250,true]]}"#;
        let message: Message = serde_json::from_str(text).unwrap();
        assert_eq!(serde_json::to_string(&message).unwrap(), text);
        assert_eq!(message.sessions[0].digest(), Some(Digest::of(b"")));
        assert_eq!(message.sessions[0].usage(1000), Usage::new(750, true));
        let answer: Answer = serde_json::from_str(r#"{"claim":"1 7 a","later":1}"#).unwrap();
        assert_eq!(answer.claim.as_deref(), Some("1 7 a"));
    }
}
