//! What placement knows of an upstream.

use std::ops::RangeInclusive;

/// Something that owns keys: a name, a weight, and whatever its algorithm needs besides.
///
/// ```
/// use ringway::placement::Member;
///
/// let large = Member::new("cache-1:6379").with_weight(2);
/// let shard = Member::new("shard-1").with_slots([0..=5460, 9000..=9000]);
/// assert_eq!((large.weight(), shard.weight()), (2, 1));
/// ```
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Member {
    name: String,
    weight: u32,
    id: Option<u32>,
    slots: Vec<RangeInclusive<u16>>,
    tokens: Vec<i64>,
}

impl Member {
    /// A member of weight 1. To agree with the proxy, use the upstream's name, which is its
    /// `host:port` unless the config gives another.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            weight: 1,
            id: None,
            slots: Vec::new(),
            tokens: Vec::new(),
        }
    }

    /// Sets the member's size beside the others. Weight 0 owns no keys.
    #[must_use]
    pub fn with_weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// Sets the server id for [`Haproxy`](super::Algorithm::Haproxy). By default it is the
    /// member's position, from 1.
    #[must_use]
    pub fn with_id(mut self, id: u32) -> Self {
        self.id = Some(id);
        self
    }

    /// Sets the slots owned under [`Slots`](super::Algorithm::Slots). If no member lists any,
    /// they are split in order, by weight.
    #[must_use]
    pub fn with_slots(mut self, slots: impl IntoIterator<Item = RangeInclusive<u16>>) -> Self {
        self.slots = slots.into_iter().collect();
        self
    }

    /// Sets the tokens owned under [`Tokens`](super::Algorithm::Tokens).
    #[must_use]
    pub fn with_tokens(mut self, tokens: impl IntoIterator<Item = i64>) -> Self {
        self.tokens = tokens.into_iter().collect();
        self
    }

    /// The member's identity.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The member's size beside the others.
    #[inline]
    pub fn weight(&self) -> u32 {
        self.weight
    }

    /// The server id, if one was set.
    pub fn id(&self) -> Option<u32> {
        self.id
    }

    /// The slots that were set.
    pub fn slots(&self) -> &[RangeInclusive<u16>] {
        &self.slots
    }

    /// The tokens that were set.
    pub fn tokens(&self) -> &[i64] {
        &self.tokens
    }
}
