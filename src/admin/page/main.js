// Polls the proxy, and draws what belongs to no pool.

const POLL_MILLIS = 1000;
const CHANGES_SHOWN = 20;
const ROUTES_SHOWN = 200;

let cards = new Map();
let last;
let timer;
let polls = 0;

const paused = () => $("#pause").getAttribute("aria-pressed") === "true";

async function poll() {
  clearTimeout(timer);
  const turn = ++polls;
  if (paused() || document.hidden) return;
  try {
    const status = await ask("status");
    if (turn !== polls) return;
    draw(status);
    for (const card of cards.values()) await card.followKeys(status.generation);
  } catch (error) {
    if (turn !== polls) return;
    if (error.status === 401) return askForToken(token.value ? "That token is wrong." : "");
    drawTrouble(error);
  }
  if (turn === polls) timer = setTimeout(poll, POLL_MILLIS);
}

function draw(status) {
  // A restarted proxy counts from zero.
  if (status.uptime_seconds < last?.uptime_seconds) cards.clear();
  $("#login").hidden = $("#trouble").hidden = true;
  $("#data").hidden = $("#pause").hidden = false;
  $("#data").classList.remove("stale");
  setBadge($("#readiness"), status.ready ? "ready" : "not ready");
  const { version, uptime_seconds, generation, connections, store, reload_faults } = status;
  const facts = [version, `up ${span(uptime_seconds)}`, `generation ${generation}`, counted(connections, "connection")];
  if (store) facts.push(`${store.kind} store ${store.up ? "up" : "down"}`);
  if (store?.up && store.kind !== "file") facts.push(counted(store.instances, "instance"));
  setText($("#facts"), facts.join(" · "));
  drawProblems(status);
  $("#faults").hidden = reload_faults.length === 0;
  setText($("#faults pre"), reload_faults.join("\n"));

  const names = Object.keys(status.pools).sort((a, b) => hasNothingUp(status.pools[b]) - hasNothingUp(status.pools[a]));
  cards = carryOver(cards, names, (name) => new PoolCard(name));
  for (const [name, card] of cards) card.update(status.pools[name]);
  setChildren($("#pools"), [...cards.values()].map((card) => card.node));

  if (JSON.stringify(status.changes) !== JSON.stringify(last?.changes)) {
    $("#no-changes").hidden = status.changes.length > 0;
    setChildren($("#changes"), status.changes.slice(0, CHANGES_SHOWN).map(describeChange));
  }
  if (status.generation !== last?.generation || status.loaded !== last.loaded) drawRoutes(status);
  drawCertificates(status);
  last = status;
}

function drawRoutes({ listeners, routes }) {
  const more = routes.length > ROUTES_SHOWN ? ` These are the first ${ROUTES_SHOWN} of ${routes.length} routes.` : "";
  setText($("#listeners"), `Listening on ${listeners.join(", ")}.${more}`);
  const describe = ({ hosts, paths, listeners, when, action }) => {
    const parts = Object.entries({ host: hosts, path: paths, listener: listeners, "depending on": when });
    const match = parts.filter(([, list]) => list.length).map(([name, list]) => `${name} ${list.join(", ")}`);
    return element("li", "", match.join(" · ") || "any request", " → ", element("b", "", action.replaceAll("`", "")));
  };
  setLines($("#routes"), routes.slice(0, ROUTES_SHOWN).map(describe));
}

function drawCertificates({ certificates }) {
  const describe = (each) => element("li", "", element("b", "", each.hosts.join(", ") || each.name), ` ${standing(each)} `, element("span", "quiet", `(${each.source})`));
  $("#certificates").hidden = certificates.length === 0;
  setLines($("#certificates ul"), certificates.map(describe));
}

function describeChange({ time, pool, cause, summary, moved }) {
  const format = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
  const when = element("time", "quiet", new Date(time).toLocaleString(undefined, format));
  when.dateTime = when.title = time;
  const bar = element("span", "bar");
  bar.style.setProperty("--fill", `${moved * 100}%`);
  return element(
    "li", "", when,
    element("span", "quiet", cause),
    element("span", "summary", element("b", "", pool), " ", summary),
    bar,
    element("span", "", `${percent(moved)} of keys moved`),
  );
}

function drawTrouble(error) {
  setBadge($("#readiness"), error.status ? "refused" : "unreachable");
  const stale = $("#data").hidden ? "" : " The figures below are from its last answer.";
  const message = error.status ? `The proxy refused the request: ${error.message}.` : "The proxy does not answer. Trying again.";
  setText($("#trouble"), message + stale);
  $("#trouble").hidden = false;
  $("#data").classList.add("stale");
}

function askForToken(complaint) {
  token.save("");
  setBadge($("#readiness"), "locked");
  setText($("#facts"), "");
  for (const id of ["#data", "#pause", "#faults", "#problems", "#trouble"]) $(id).hidden = true;
  $("#login").hidden = false;
  setText($("#login .bad"), complaint);
  $("#token").focus();
}

function useToken(text) {
  if (!/^[!-~]+$/.test(text)) return askForToken("A token is made of visible ASCII characters.");
  token.save(text);
  poll();
}

// A link's fragment is never sent to a server. Taking it out keeps it off the screen.
function followLink() {
  const [, given] = location.hash.match(/^#token=(.+)/) ?? [];
  if (!given) return poll();
  history.replaceState(null, "", location.pathname);
  useToken(given.replace(/%([2-7][0-9a-f])/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16))));
}

$("#login").onsubmit = (event) => {
  event.preventDefault();
  useToken($("#token").value.trim());
  $("#token").value = "";
};
$("#pause").onclick = () => {
  $("#pause").setAttribute("aria-pressed", !paused());
  if (paused()) setBadge($("#readiness"), "paused");
  poll();
};
document.onvisibilitychange = () => $("#login").hidden && poll();
window.onhashchange = followLink;
token.load();
followLink();
