// A pool's table of upstreams. A long one gets a filter and a choice of order.

// Rows shown until more are asked for, and the most that need no filter.
const ROWS = 50;
const SHORT_TABLE = 8;
const PROBLEMS_FIRST = ["down", "starting", "lingering", "draining", "ramping", "up"];
const byName = new Intl.Collator("en", { numeric: true }).compare;
// Each gives a number, and the largest comes first.
const ORDERS = new Map([
  ["Problems first", ({ state }) => -PROBLEMS_FIRST.indexOf(state)],
  ["By name", null],
  ["Largest share", ({ share }) => share],
  ["Most requests", (_, recent) => recent.requests],
  ["Most errors", (_, recent) => recent.errors],
  ["Slowest", (_, recent) => recent.mean || 0],
  ["Most in flight", ({ in_flight }) => in_flight],
  ["Most sessions", ({ sessions }) => sessions],
]);

class UpstreamTable {
  rows = new Map();
  rowLimit = ROWS;

  constructor(card, colours, traffic) {
    Object.assign(this, { card, colours, traffic, toolbar: clone("toolbar") });
    $("select", this.toolbar).append(...[...ORDERS.keys()].map((title) => new Option(title)));
    this.toolbar.oninput = () => {
      $(".scroller", card).scrollTop = 0;
      this.draw();
    };
    $(".more", card).onclick = () => {
      this.rowLimit *= 4;
      this.draw();
    };
  }

  update(pool) {
    this.all = pool.upstreams;
    $("table", this.card).classList.toggle("with-sessions", Boolean(pool.sessions));
    if (this.all.length <= SHORT_TABLE) this.toolbar.remove();
    else if (!this.toolbar.parentNode) $(".scroller", this.card).before(this.toolbar);
    this.draw();
  }

  draw() {
    const chosen = this.toolbar.parentNode ? this.sorted(this.filtered()) : this.all;
    const shown = chosen.slice(0, this.rowLimit);
    this.rows = carryOver(this.rows, shown.map(({ name }) => name), () => clone("row"));
    for (const upstream of shown) this.drawRow(this.rows.get(upstream.name), upstream);
    setChildren($("tbody", this.card), [...this.rows.values()]);
    setText($("span", this.toolbar), chosen.length < this.all.length ? `${chosen.length} of ${this.all.length} match` : "");
    $(".more", this.card).hidden = chosen.length === shown.length;
    setText($(".more", this.card), `Show more (${chosen.length - shown.length} hidden)`);
  }

  filtered() {
    const words = $("input", this.toolbar).value.toLowerCase().split(/\s+/);
    return this.all.filter(({ name, address, state, backup }) => {
      const text = `${name} ${address} ${state} ${backup ? "backup" : ""}`.toLowerCase();
      return words.every((word) => text.includes(word));
    });
  }

  sorted(upstreams) {
    const rank = ORDERS.get($("select", this.toolbar).value);
    if (!rank) return upstreams.sort((a, b) => byName(a.name, b.name));
    const ranks = new Map(upstreams.map((upstream) => [upstream, rank(upstream, this.traffic.since(upstream))]));
    return upstreams.sort((a, b) => ranks.get(b) - ranks.get(a));
  }

  drawRow(row, upstream) {
    const { name, address, state, state_seconds, backup, share, weight, in_flight, queued, idle_seconds, sessions, error } = upstream;
    const recent = this.traffic.since(upstream);
    this.colours.paint(row, name);
    setText($(".name", row), name);
    setText($(".address", row), address === name ? "" : address);
    setText($(".error", row), error ?? "");
    setBadge($(".badge", row), state);
    const notes = [`for ${span(state_seconds)}`, backup && "backup", queued && `${queued} queued`];
    setText($(".note", row), notes.filter(Boolean).join(", "));
    const cells = [
      percent(share), weight, rate(recent.rate), percent(recent.errors / recent.requests),
      latency(recent.mean), in_flight, span(idle_seconds), sessions.toLocaleString("en"),
    ];
    cells.forEach((text, i) => setText(row.cells[i + 2], text));
    $("[data-label='5xx']", row).classList.toggle("bad", recent.errors > 0);
  }
}
