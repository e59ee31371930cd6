//! Redis Cluster's hash slots.

use std::ops::RangeInclusive;

use crc::{CRC_16_XMODEM, Crc};

use super::{Error, Key, Lookup, Member, rendezvous::Rendezvous, validate::MAX_ERRORS};

pub(crate) const SLOTS: usize = 16_384;
static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

pub(super) struct Slots {
    /// Each slot's member; empty if there is none to give them to.
    owners: Box<[u32]>,
    fallback: Rendezvous,
}

impl Slots {
    pub(super) fn new(members: &[Member]) -> Self {
        let owners = if members.iter().all(|member| member.slots().is_empty()) {
            split(members)
        } else {
            let mut owners = vec![0; SLOTS];
            for (index, member) in (0..).zip(members) {
                for slot in member.slots().iter().cloned().flatten() {
                    owners[usize::from(slot)] = index;
                }
            }
            owners
        };
        Self {
            owners: owners.into(),
            fallback: Rendezvous::new(members),
        }
    }

    pub(super) fn first_of(&self, slot: usize, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let owner = *self.owners.get(slot)? as usize;
        if usable(owner) {
            return Some(owner);
        }
        (self.fallback).first(itoa::Buffer::new().format(slot).into(), usable)
    }
}

impl Lookup for Slots {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.first_of(key.with_bytes(slot), usable)
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.owners) + self.fallback.memory()
    }
}

/// Reads slots as a config writes them: `0-5460,9000`. The empty string is no slots.
pub(crate) fn parse(text: &str) -> Result<Vec<RangeInclusive<u16>>, String> {
    if text.trim().is_empty() {
        return Ok(Vec::new());
    }
    let number = |text: &str| text.trim().parse().ok().filter(|&n| usize::from(n) < SLOTS);
    text.split(',')
        .map(|part| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (number(first), number(last)) {
                (Some(first), Some(last)) if first <= last => Ok(first..=last),
                _ => Err(format!(
                    "`{}` is not a slot from 0 to 16383, or an ascending range of them such as `0-5460`",
                    part.trim()
                )),
            }
        })
        .collect()
}

/// Writes rising slots in the form that [`parse`] reads.
pub(crate) fn format(slots: &[usize]) -> String {
    let runs = slots.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

pub(super) fn validate(members: &[Member], errors: &mut Vec<Error>) {
    if members.iter().all(|member| member.slots().is_empty()) {
        return;
    }
    let mut holders = vec![None; SLOTS];
    for (index, member) in members.iter().enumerate() {
        let name = member.name();
        for range in member.slots() {
            if errors.len() >= MAX_ERRORS {
                return;
            }
            let mut refuse = |message| errors.push(Error::in_member(index, "slots", message));
            let (first, last) = (usize::from(*range.start()), usize::from(*range.end()));
            if first > last || last >= SLOTS {
                refuse(format!(
                    "slots {first}-{last} of `{name}` are not a rising range within 0-16383"
                ));
                continue;
            }
            let mut slot = first;
            for run in holders[first..=last].chunk_by(|a, b| a == b) {
                let slots = || format(&(slot..slot + run.len()).collect::<Vec<_>>());
                match run[0] {
                    Some(holder) if holder == name => {
                        refuse(format!("`{name}` lists slots {} twice", slots()));
                    }
                    Some(holder) => {
                        refuse(format!(
                            "slots {} of `{name}` overlap those of `{holder}`",
                            slots()
                        ));
                    }
                    None => {}
                }
                slot += run.len();
            }
            holders[first..=last].fill(Some(name));
        }
    }
    let gaps: Vec<usize> = (0..SLOTS).filter(|&slot| holders[slot].is_none()).collect();
    if !gaps.is_empty() {
        let message = format!("no upstream owns slots {}", format(&gaps));
        errors.push(Error::in_pool("upstreams", message));
    }
}

fn slot(key: &[u8]) -> usize {
    usize::from(CRC.checksum(hash_tag(key).unwrap_or(key))) % SLOTS
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

/// One run for each member, in order. At equal weights it is the split of `redis-cli --cluster
/// create`, whose `f32` rounding decides where the runs end.
fn split(members: &[Member]) -> Vec<u32> {
    let total: u64 = members.iter().map(|m| u64::from(m.weight())).sum();
    let mut owners = Vec::with_capacity(SLOTS);
    let mut cursor = 0.0;
    for (index, member) in (0..).zip(members).filter(|(_, m)| m.weight() > 0) {
        cursor += SLOTS as f32 * member.weight() as f32 / total as f32;
        let end = ((cursor - 1.0).round() as usize).max(owners.len()) + 1;
        owners.resize(end, index);
    }
    if let Some(&last) = owners.last() {
        owners.resize(SLOTS, last);
    }
    owners
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis() {
        assert_eq!(slot(b"foo"), 12_182);
        assert_eq!(slot(b"123456789"), 12_739);
        assert_eq!(slot(b"a{foo}b{bar}"), 12_182);
        assert_eq!(hash_tag(b"a{}{foo}"), None);
        assert_eq!(hash_tag(b"}a{b"), None);
        assert_eq!(hash_tag(b"{{a}}"), Some(&b"{a"[..]));
    }

    #[test]
    fn three_members_split_as_redis_cli_does() {
        let owners = split(&["a", "b", "c"].map(Member::new));
        let runs: Vec<usize> = owners.chunk_by(|a, b| a == b).map(<[_]>::len).collect();
        assert_eq!(runs, [5461, 5462, 5461]);
    }

    #[test]
    fn text_round_trips_and_bad_text_is_named() {
        assert_eq!(parse(" 0-2, 9 "), Ok(vec![0..=2, 9..=9]));
        assert_eq!(format(&[0, 1, 2, 9]), "0-2,9");
        for bad in ["5-4", "16384", "1,,2", "a", "-1", "1-2-3"] {
            assert!(parse(bad).unwrap_err().contains("is not a slot"), "{bad}");
        }
    }
}
