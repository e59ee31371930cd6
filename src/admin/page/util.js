// The page's scripts are joined into one module: util, problems, ring, traffic, upstreams, pool, main.
// Whatever the proxy sends reaches the document only as text, never as markup.

const $ = (selector, root = document) => root.querySelector(selector);
const clone = (name) => $(`#${name}-template`).content.firstElementChild.cloneNode(true);
const shape = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

// Spells out controls and the marks that reorder or hide text, as the commands do.
const UNPRINTABLE = /[\0-\t\v-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\ufeff]/g;
const printable = (text) => String(text).replace(UNPRINTABLE, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
  return node;
}

// Leaves equal text alone, so that a selection survives and screen readers stay quiet.
function setText(node, text) {
  const shown = printable(text);
  if (node.textContent !== shown) node.textContent = shown;
}

function setBadge(node, state) {
  node.dataset.state = state;
  setText(node, state);
}

// Makes `nodes` the children of `parent`, without disturbing them if they already are.
function setChildren(parent, nodes) {
  const same = parent.children.length === nodes.length && nodes.every((node, i) => parent.children[i] === node);
  if (!same) parent.replaceChildren(...nodes);
}

// Likewise for nodes that are made afresh, going by their text.
function setLines(parent, nodes) {
  if (nodes.map((node) => node.textContent).join("") !== parent.textContent) parent.replaceChildren(...nodes);
}

// A map with exactly `keys`, which keeps the values that `old` has and makes the others.
const carryOver = (old, keys, make) => new Map(keys.map((key) => [key, old.get(key) ?? make(key)]));

// Each takes NaN or null for "nothing to measure".
const measured = (format) => (value) => (Number.isFinite(value) ? format(value) : "–");
const percent = measured((share) => `${(share * 100).toFixed(share > 0 && share < 0.001 ? 3 : 1)}%`);
const rate = measured((value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 }));
const latency = measured((s) => (s < 1 ? `${(s * 1000).toFixed(s < 0.01 ? 1 : 0)} ms` : `${s.toFixed(1)} s`));
const span = measured((seconds) => {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
});

// The token lives as long as the tab, where the browser allows storage at all.
const token = {
  value: "",
  load() {
    try { this.value = sessionStorage.getItem("token") ?? ""; } catch { /* storage is off */ }
  },
  save(value) {
    this.value = value;
    try { sessionStorage.setItem("token", value); } catch { /* storage is off */ }
  },
};

// The answer to a GET, or to a POST of `question`. A refusal is thrown with its `status`.
async function ask(path, question) {
  const response = await fetch(path, {
    method: question ? "POST" : "GET",
    body: question && JSON.stringify(question),
    headers: token.value ? { Authorization: `Bearer ${token.value}` } : {},
    signal: AbortSignal.timeout(10000),
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}
