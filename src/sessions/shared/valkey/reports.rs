//! The hash in which each instance leaves its report, and reads the others'.

use std::sync::LazyLock;
use std::time::Instant;

use redis::RedisResult;

use super::connection::Connection;
use crate::sessions::clock::Millis;
use crate::sessions::shared::instances::{Others, Report};
use crate::sessions::shared::record;

/// Each value is the time of writing, the time of expiry and the report. Both times are the store's,
/// so the instances' clocks need not agree.
const EXCHANGE: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local is_new = redis.call('HSET', KEYS[1], ARGV[1], string.format('%.0f %.0f ', now, now + ARGV[2]) .. ARGV[3])
local all, others = redis.call('HGETALL', KEYS[1]), {}
for i = 1, #all, 2 do
  local written, expires, report = string.match(all[i + 1], '^(%d+) (%d+) (.*)$')
  if expires and tonumber(expires) <= now then
    redis.call('HDEL', KEYS[1], all[i])
  elseif report and all[i] ~= ARGV[1] then
    others[#others + 1] = {math.max(now - written, 0), report}
  end
end
return {is_new, others}";

/// Names this process's report.
static INSTANCE: LazyLock<String> = LazyLock::new(|| format!("{:016x}", fastrand::u64(..)));

pub struct Exchange {
    /// The store had no report of ours, so it may lack the others' too.
    pub is_first: bool,
    pub others: Others,
}

pub async fn exchange(
    connection: &Connection,
    prefix: &str,
    report: &Report,
) -> RedisResult<Exchange> {
    let text = serde_json::to_string(report).unwrap_or_default();
    let mut pipeline = redis::pipe();
    let key = record::instances_key(prefix);
    pipeline
        .cmd("EVAL")
        .arg((EXCHANGE, 1, key, &*INSTANCE, report.lifetime(), text));
    let [(is_first, others)]: [(bool, Vec<(Millis, String)>); 1] =
        connection.query(&pipeline).await?;
    let others = others
        .iter()
        .filter_map(|(age, text)| Some((*age, serde_json::from_str(text).ok()?)));
    Ok(Exchange {
        is_first,
        others: Others::new(others, Instant::now()),
    })
}
