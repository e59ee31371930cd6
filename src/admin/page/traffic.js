// Rates and latencies, from the differences between a pool's counters at successive polls.

// Polls that a figure is averaged over, and figures that a sparkline shows.
const WINDOW = 5;
const HISTORY = 60;

class Traffic {
  polls = [];
  history = [];

  record(pool) {
    const upstreams = new Map(pool.upstreams.map((upstream) => [upstream.name, upstream]));
    const now = { time: performance.now() / 1000, pool, upstreams };
    this.polls = [...this.polls.slice(-WINDOW), now];
    if (this.polls.length < 2) return;

    const [then] = this.polls;
    const counts = pool.latency.map(({ count }, i) => Math.max(0, count - then.pool.latency[i].count));
    const changes = pool.upstreams.map((upstream) => this.since(upstream));
    const unplaced = Math.max(0, pool.unplaced - then.pool.unplaced);
    const requests = sum(changes.map((change) => change.requests)) + unplaced;
    const figures = {
      rate: requests / (now.time - then.time),
      errors: (sum(changes.map((change) => change.errors)) + unplaced) / requests,
      median: quantile(0.5, pool.latency, counts),
      tail: quantile(0.99, pool.latency, counts),
    };
    this.history = [...this.history.slice(1 - HISTORY), figures];
  }

  // What an upstream has done within the window.
  since(upstream) {
    const [then, now] = [this.polls[0], this.polls.at(-1)];
    const before = then.upstreams.get(upstream.name);
    const grown = (field) => Math.max(0, upstream[field] - (before?.[field] ?? 0));
    const requests = grown("requests");
    return {
      requests,
      errors: grown("errors"),
      rate: requests / (now.time - then.time),
      mean: grown("latency_seconds") / requests,
    };
  }
}

// Interpolates within a bucket, as Prometheus does.
function quantile(fraction, buckets, counts) {
  let [rank, lower] = [fraction * sum(counts), 0];
  for (const [i, count] of counts.entries()) {
    const upper = buckets[i].up_to_seconds ?? lower;
    if (count > 0 && rank <= count) return lower + ((upper - lower) * rank) / count;
    [rank, lower] = [rank - count, upper];
  }
  return NaN;
}

function drawSparkline(svg, values) {
  const heights = values.map((value) => (Number.isFinite(value) ? value : 0));
  const top = Math.max(...heights) || 1;
  const points = heights.map((height, i) => `${(100 * i) / Math.max(1, heights.length - 1)},${23 - (19 * height) / top}`);
  $("polyline", svg).setAttribute("points", points.join(" "));
  $("polygon", svg).setAttribute("points", points.length > 1 ? `0,24 ${points.join(" ")} 100,24` : "");
}
