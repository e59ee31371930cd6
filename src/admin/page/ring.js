// A pool's ring: a band of exact shares, inside a circle of sample keys.
//
// The table itself cannot be drawn: with `probes` above 1 a key has no one position, and some
// algorithms have no ring. Sample keys are true of them all, and show which keys a change moves.

const BAND = 90;
const DOTS = 122;
// How far out a key sits while it is away from its first choice.
const AWAY = 14;
// Addresses, since every key source takes those. They are only hashed.
const SAMPLE_KEYS = Array.from({ length: 120 }, (_, i) => `192.0.2.${i + 1}`);
// Beyond this, arcs are thinner than a pixel.
const MAX_ARCS = 300;
const PALETTE = ["#5b9bf8", "#f2a33c", "#3dbf9b", "#c68af0", "#f07f8f", "#4cc3e0", "#b5c242", "#c9a07c"];

const polar = (turn, radius) => [Math.sin(turn * 2 * Math.PI) * radius, -Math.cos(turn * 2 * Math.PI) * radius];

// Gives each upstream a colour that it keeps while others come and go.
class Colours {
  slots = new Map();

  update(names) {
    const used = new Set(names.map((name) => this.slots.get(name)));
    let next = 0;
    this.slots = carryOver(this.slots, names, () => {
      while (used.has(next)) next++;
      return next++;
    });
  }

  paint(node, name) {
    const slot = this.slots.get(name);
    const colour = slot === undefined ? "var(--line)" : PALETTE[slot] ?? `hsl(${(slot * 137.5) % 360} 62% 64%)`;
    node.style.setProperty("--colour", colour);
    node.dataset.upstream = name ?? "";
    return node;
  }
}

class Ring {
  arcs = new Map();

  constructor(figure, colours) {
    Object.assign(this, { svg: $("svg", figure), caption: $("figcaption", figure), colours });
  }

  drawShares({ upstreams, peak }) {
    const drawn = upstreams.length > MAX_ARCS ? [] : upstreams;
    this.arcs = carryOver(this.arcs, drawn.map(({ name }) => name), () => shape("circle"));
    const [length, labels] = [2 * Math.PI * BAND, []];
    let start = 0;
    for (const { name, share } of drawn) {
      const arc = this.colours.paint(this.arcs.get(name), name);
      const gap = share < 0.999 ? Math.min(2, (share * length) / 4) : 0;
      arc.setAttribute("r", BAND);
      arc.style.strokeDasharray = `${share * length - gap} ${length}`;
      arc.style.strokeDashoffset = -start * length - gap / 2;
      if (share >= 0.07) labels.push(this.label(name, share, start + share / 2));
      start += share;
    }
    setChildren($(".arcs", this.svg), [...this.arcs.values()]);
    setChildren($(".labels", this.svg), labels);

    const up = upstreams.filter(isServing).length;
    const count = `${up} of ${upstreams.length} up`;
    $(".count", this.svg).style.fontSize = count.length > 10 ? "14px" : "";
    setText($(".count", this.svg), count);
    setText($(".peak", this.svg), peak ? `peak ${peak.toFixed(2)} × fair` : "");
    this.svg.setAttribute("aria-label", `Shares of keys, ${count}. The table lists them.`);
  }

  label(name, share, turn) {
    const [label, [x, y]] = [shape("text"), polar(turn, BAND)];
    label.textContent = [...printable(name)].length <= 3 ? name : `${Math.round(share * 100)}%`;
    label.setAttribute("x", x);
    label.setAttribute("y", y);
    return this.colours.paint(label, name);
  }

  // `located` is the proxy's answer for SAMPLE_KEYS, or empty for a pool with no key.
  drawKeys(located) {
    const group = $(".dots", this.svg);
    const dots = located.map(({ upstreams, passed_over }, i) => {
      const dot = this.colours.paint(group.children[i] ?? shape("circle"), upstreams[0]);
      const [x, y] = polar((i + 0.5) / located.length, DOTS + (passed_over.length ? AWAY : 0));
      dot.setAttribute("r", 2.7);
      dot.style.translate = `${x}px ${y}px`;
      dot.classList.toggle("away", passed_over.length > 0);
      return dot;
    });
    setChildren(group, dots);
    const away = dots.filter((dot) => dot.classList.contains("away")).length;
    const moved = away ? ` The ${away} outer ones have moved to a fallback.` : "";
    const band = this.arcs.size ? "The band is each upstream's share of all keys. " : "";
    const keyed = `${band}The dots are ${dots.length} sample keys.${moved}`;
    setText(this.caption, dots.length ? keyed : "With no key, requests go to the least busy upstream.");
  }

  // Dims all but one upstream, or with no name none.
  highlight(name) {
    for (const node of this.svg.querySelectorAll("[data-upstream]")) {
      node.classList.toggle("dim", name !== undefined && node.dataset.upstream !== name);
    }
  }
}
