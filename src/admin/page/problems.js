// What is wrong, for the top of the page.

// How many pools' problems are spelt out, and how many upstreams one sentence names.
const PROBLEMS_SHOWN = 12;
const NAMED = 5;

const isServing = ({ state }) => state === "up" || state === "ramping";
const hasNothingUp = (pool) => !pool.upstreams.some(isServing);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// As in "expires on 2030-01-31".
function standing({ state, starts, expires }) {
  if (state === "missing") return "has not been issued yet";
  if (state === "not_yet_valid") return `is not valid until ${starts.slice(0, 10)}`;
  return `${state === "expired" ? "expired" : "expires"} on ${expires.slice(0, 10)}`;
}

// Sentences, the gravest first.
function findProblems({ pools, store, certificates }) {
  const [grave, others] = [[], []];
  for (const [name, pool] of Object.entries(pools)) {
    const down = pool.upstreams.filter(({ state }) => state === "down").map(({ name }) => name);
    const more = down.length > NAMED ? ` and ${down.length - NAMED} more` : "";
    if (hasNothingUp(pool)) grave.push(`Pool ${name} has no upstream that is up.`);
    else if (down.length) others.push(`In pool ${name}, ${down.slice(0, NAMED).join(", ")}${more} ${down.length > 1 ? "are" : "is"} down.`);
    for (const { source, error } of pool.discovery_errors) grave.push(`Pool ${name} cannot discover ${source}: ${error}`);
    if (pool.sessions && pool.sessions.count >= 0.9 * pool.sessions.max) {
      others.push(`The session table of pool ${name} is nearly full; raise its max.`);
    }
    if (pool.misplaced && !pool.sessions && !pool.pin) {
      others.push(`In pool ${name}, ${counted(pool.misplaced, "response")} issued a session id that hashes to another upstream; set sessions = true.`);
    }
  }
  if (store && !store.up) grave.push(`The session store is down, so sessions are kept in memory only: ${store.error ?? "it has not answered yet"}`);
  for (const certificate of certificates) {
    const { name, state, error } = certificate;
    const isUsable = state === "valid" || state === "expiring";
    if (state !== "valid" || error) {
      (isUsable ? others : grave).push(`The certificate ${name} ${standing(certificate)}.${error ? ` Getting a new one failed: ${error}` : ""}`);
    }
  }
  return { grave, others };
}

function drawProblems(status) {
  const { grave, others } = findProblems(status);
  const all = [...grave, ...others];
  const lines = all.slice(0, PROBLEMS_SHOWN);
  if (all.length > lines.length) lines.push(`And ${all.length - lines.length} more.`);
  $("#problems").hidden = all.length === 0;
  $("#problems").classList.toggle("mild", grave.length === 0);
  setLines($("#problems ul"), lines.map((line, i) => element("li", i < grave.length ? "grave" : "", line)));
}
