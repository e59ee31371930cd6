// One pool's card: its ring, its traffic, its upstreams and the box that locates a key.

const TILES = [
  { figure: "rate", title: "Requests per second", format: rate },
  { figure: "errors", title: "Errors", format: percent },
  { figure: "median", title: "Median latency", format: latency },
  { figure: "tail", title: "99th percentile", format: latency },
];
let cardsMade = 0;

class PoolCard {
  node = clone("pool");
  colours = new Colours();
  traffic = new Traffic();
  ring = new Ring($("figure", this.node), this.colours);
  table = new UpstreamTable(this.node, this.colours, this.traffic);

  constructor(name) {
    this.name = name;
    this.locator = new Locator($(".locate", this.node), name, this.colours);
    setText($("h2", this.node), name);
    this.node.setAttribute("aria-label", `Pool ${name}`);
    $(".scroller", this.node).setAttribute("aria-label", `Upstreams of ${name}`);
    this.tiles = TILES.map(({ title }) => {
      const tile = $(".tiles", this.node).appendChild(clone("tile"));
      setText($("dt", tile), title);
      return tile;
    });
    const body = $("tbody", this.node);
    body.onpointerover = ({ target }) => this.ring.highlight(target.closest("tr")?.dataset.upstream);
    body.onpointerleave = () => this.ring.highlight();
  }

  update(pool) {
    this.pool = pool;
    this.colours.update(pool.upstreams.map(({ name }) => name));
    this.traffic.record(pool);
    const key = pool.key.length ? `key from ${pool.key.join(", then ")}` : "no key";
    const sessions = pool.sessions ? ` · ${counted(pool.sessions.count, "session")}` : "";
    setText($(".setup", this.node), `${pool.algorithm} · ${key}${sessions}`);
    this.node.classList.toggle("failing", hasNothingUp(pool));
    this.ring.drawShares(pool);
    this.drawTiles();
    this.table.update(pool);
    this.locator.offer(pool.key);
  }

  // Asks where keys land, unless nothing can have moved them since the last time.
  async followKeys(generation) {
    const ramping = this.pool.upstreams.some(({ state }) => state === "ramping");
    if (this.sampled === generation && !ramping) return;
    const question = { pool: this.name, keys: SAMPLE_KEYS, replicas: 1 };
    try {
      this.ring.drawKeys(this.pool.key.length ? await ask("locate", question) : []);
    } catch {
      // A reload has just changed the pool, or the proxy has gone: the next poll will tell.
      return;
    }
    this.sampled = ramping ? undefined : generation;
    await this.locator.look();
  }

  drawTiles() {
    for (const [i, { figure, format }] of TILES.entries()) {
      const values = this.traffic.history.map((figures) => figures[figure]);
      setText($("b", this.tiles[i]), format(values.at(-1)));
      drawSparkline($("svg", this.tiles[i]), values);
      this.tiles[i].classList.toggle("alarming", figure === "errors" && values.at(-1) > 0);
    }
  }
}

class Locator {
  asked = 0;

  constructor(form, pool, colours) {
    Object.assign(this, { form, pool, colours });
    [this.input, this.source, this.output] = ["input", "select", "output"].map((tag) => $(tag, form));
    $("label", form).htmlFor = this.input.id = `key-${cardsMade++}`;
    form.oninput = form.onsubmit = (event) => {
      event.preventDefault();
      this.look();
    };
  }

  offer(sources) {
    this.form.hidden = sources.length === 0;
    this.source.hidden = sources.length < 2;
    const options = new Map([...this.source.options].map((option) => [option.value, option]));
    setChildren(this.source, [...carryOver(options, sources, (text) => new Option(printable(text), text)).values()]);
  }

  async look() {
    const [turn, source, key] = [++this.asked, this.source.value, this.input.value.trim()];
    this.input.placeholder = source === "ip" ? "A client's address" : "A key, such as a session ID";
    let lines = [];
    try {
      if (key && source) lines = this.describe(await ask("locate", { pool: this.pool, key, source }));
    } catch (error) {
      lines = [element("p", "bad", error.message)];
    }
    // Answers can overtake each other.
    if (turn === this.asked) setLines(this.output, lines);
  }

  describe({ upstreams, passed_over, reason, key_digest }) {
    const chip = (kind, name, note) => {
      const parts = [element("i", "swatch"), element("bdi", "", name), element("small", "", note)];
      return this.colours.paint(element("li", kind, ...parts), name);
    };
    const chips = [
      ...passed_over.map(({ name, state }) => chip("passed", name, state)),
      ...upstreams.map((name, i) => (i ? chip("fallback", name, `fallback ${i}`) : chip("owner", name, "owner"))),
    ];
    const digest = element("code", "", `key_digest=${key_digest}`);
    return [element("ol", "", ...chips), element("p", "quiet", `${reason}. In the access log: `, digest)];
  }
}
