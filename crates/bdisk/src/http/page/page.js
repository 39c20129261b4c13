// Draws /status. Whatever comes from there reaches the page as a text node, never as markup.

const POLL_MS = 1000;
const TIMEOUT_MS = 8000;
const HISTORY = 60;
// A disk may really turn a thousand times a second. All are slowed alike, until the fastest takes this long.
const FASTEST_TURN_S = 2;
const DISK_COLOURS = 6;

const $ = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const diskColour = (index) => `var(--disk-${index % DISK_COLOURS})`;

function html(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS($("rings").namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}

function styled(node, style) {
  Object.assign(node.style, style);
  return node;
}

const swatch = (background) => styled(html("span", { className: "swatch" }), { background });

const count = (n) => Math.round(n).toLocaleString("en");
const short = (n) => n.toLocaleString("en", { maximumSignificantDigits: 3 });
const percent = (part, whole) => `${(whole ? (100 * part) / whole : 0).toFixed(1)}%`;
const perSecond = (n) => `${n < 100 ? short(n) : count(n)} /s`;

/** Writes a quantity in the largest of the units that it reaches. */
const scaled = (units) => (n) => {
  const [name, size] = Object.entries(units).findLast(([, size], i) => i === 0 || n >= size);
  return `${short(n / size)} ${name}`;
};
const duration = scaled({ ms: 1e-3, s: 1, min: 60, h: 3600, d: 86400 });
const bytes = scaled({ B: 1, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30 });
const bitRate = scaled({ "bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9 });

/** For each role: [title, value, its format, a note, a colour], from a status and the rates of its counters. */
const TILES = {
  server: (s, rate) => [
    ["Commits", rate("accepted"), perSecond, `${count(s.accepted)} in all`, "disk-1"],
    ["Aborts", rate("rejected"), perSecond, `${percent(s.rejected, s.accepted + s.rejected)} of all`, "disk-3"],
    ["Keys", s.keys, count, bytes(s.data_bytes), "disk-2"],
    ["Uplinks", s.connections, count, `pulls ${count(s.pulls)}, refused ${count(s.refused)}`, "disk-2"],
    ["Waiting commits", s.waiting_commits, count, `batches ${count(s.batches)}`, "reports"],
    ["Loss: repairs asked", rate("repairs_asked"), perSecond, `failed sends ${count(s.send_errors)}`, "disk-0"],
  ],
  agent(s, rate) {
    const lost = rate("rebuilt_datagrams");
    const dropped = Object.keys(s).filter((name) => name.startsWith("dropped_"));
    return [
      ["Age", s.age_ms === null ? NaN : s.age_ms / 1e3, duration, `report ${count(s.report)}`, "reports"],
      ["Loss: rebuilt", lost && lost / (lost + rate("datagrams")), (share) => percent(share, 1),
        `gaps ${count(s.gaps)}, reloads ${count(s.reloads)}`, "disk-0"],
      ["Commits", rate("committed", "committed_locally"), perSecond, `${count(s.committed_locally)} local`, "disk-1"],
      ["Aborts", rate("aborted_early", "rejected"), perSecond, `${count(s.aborted_early)} early`, "disk-3"],
      ["Keys", s.keys, count, s.complete ? "loaded" : "loading", "disk-2"],
      ["Dropped datagrams", rate("kernel_drops", ...dropped), perSecond, `${count(s.dropped_forged)} forged`, "disk-2"],
    ];
  },
};

const histories = new Map();

function tile([title, value, format, note, colour]) {
  const isKnown = Number.isFinite(value);
  const history = [...(histories.get(title) ?? []), ...(isKnown ? [value] : [])].slice(-HISTORY);
  histories.set(title, history);
  const top = 1.2 * Math.max(...history) || 1;
  const points = history.map((v, i) => `${i / Math.max(history.length - 1, 1)},${0.96 * (1 - v / top)}`).join(" ");
  const chart = svg("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": true });
  if (history.length > 1) {
    chart.append(svg("polygon", { points: `0,1 ${points} 1,1` }), svg("polyline", { points }));
  }
  return html("section", { className: "tile" },
    html("h2", {}, title, html("small", {}, note)),
    html("output", { ariaLive: "off" }, isKnown ? format(value) : "–"),
    styled(chart, { color: `var(--${colour})` }));
}

/** A ring for each disk, the fastest innermost. Returns the animations, each of one turn a second. */
function buildRings(disks) {
  const step = Math.min(64 / disks.length, 32);
  const outwards = disks.map((_, i) => i).sort((a, b) => disks[b].speed - disks[a].speed);
  const rings = disks.map((_, i) => {
    const r = 100 - step * (disks.length - outwards.indexOf(i) - 0.5);
    const sectors = Math.round(r / 3);
    const point = (n) => [Math.cos, Math.sin].map((axis) => r * axis((2 * Math.PI * n) / sectors));
    // The sectors fade along the ring, so that the eye can follow a whole turn.
    const sector = (_, n) => svg("path", {
      d: `M${point(n)}A${r} ${r} 0 0 1 ${point(n + 0.88)}`,
      "stroke-width": 0.84 * step,
      opacity: 0.22 + 0.78 * ((n + 1) / sectors) ** 2,
    });
    return styled(svg("g", {}, ...Array.from({ length: sectors }, sector)), { stroke: diskColour(i) });
  });
  $("rings").replaceChildren(...rings);
  return rings.map((ring) => ring.animate({ rotate: ["0turn", "1turn"] }, { duration: 1000, iterations: Infinity }));
}

let shown = { speeds: "", animations: [] };

function drawDisks({ disks = [], cycle_us, healthy }) {
  const speeds = disks.map((disk) => disk.speed);
  if (shown.speeds !== speeds.join()) {
    shown = { speeds: speeds.join(), animations: buildRings(disks) };
  }
  const cycle = cycle_us / 1e6;
  const turn = (disk) => cycle / disk.speed;
  const slowdown = Math.max(1, ...disks.map((disk) => FASTEST_TURN_S / turn(disk)));
  const moves = healthy && cycle > 0 && !matchMedia("(prefers-reduced-motion)").matches;
  shown.animations.forEach((animation, i) => (animation.playbackRate = moves ? 1 / (turn(disks[i]) * slowdown) : 0));
  $("pace").textContent = !moves ? "" : slowdown > 1 ? `shown ${short(slowdown)} times slower` : "in real time";
  $("cycle").textContent = cycle ? duration(cycle) : "–";
  $("disks").replaceChildren(...disks.map((disk, i) => html("tr", {},
    html("td", { title: disk.name }, swatch(diskColour(i)), disk.name),
    ...[`${disk.speed}×`, count(disk.keys), cycle ? duration(turn(disk)) : "–"].map((text) => html("td", {}, text)))));
}

/** The server knows its whole split. An agent hears only how the pages are shared among the disks. */
function drawBandwidth(status, rate) {
  const disks = status.disks ?? [];
  const aired = sum(disks.map((disk) => disk.aired_bytes)) || 1;
  const isServer = status.role === "server";
  const pages = isServer ? rate("page_bytes") : 1;
  const parts = disks.map((disk, i) => [disk.name, (pages * disk.aired_bytes) / aired, diskColour(i)]);
  if (isServer) {
    parts.push(["reports", rate("report_bytes"), "var(--reports)"], ["repeats", rate("repeat_bytes"), "var(--repeats)"]);
  }
  const total = sum(parts.map(([, size]) => size));
  if (!total) return ["air-note", "split", "legend"].forEach((id) => $(id).replaceChildren());
  $("air-note").textContent = isServer
    ? `${bitRate(8 * total)} of ${bitRate(status.rate_bps)}, ${percent(rate("repair_bytes"), total)} of it for repair`
    : `pages by disk; receiving ${bitRate(8 * rate("received_bytes") || 0)} of ${bitRate(status.rate_bps)}`;
  $("split").replaceChildren(...parts.map(([title, size, background]) =>
    styled(html("div", { title }), { background, flexGrow: (100 * size) / total })));
  $("legend").replaceChildren(...parts.map(([name, size, colour]) =>
    html("li", {}, swatch(colour), name, html("small", {}, percent(size, total)))));
}

function drawHealth(word, problem) {
  document.body.classList.toggle("unhealthy", Boolean(problem));
  $("health").textContent = word;
  Object.assign($("problem"), { hidden: !problem, textContent: problem });
}

/** The server's time gives a replay away, so it says when that is far from the browser's. */
function drawClock({ server_time_us, healthy }) {
  if (!server_time_us) return;
  const time = new Date(server_time_us / 1e3);
  const behind = (Date.now() - time) / 1e3;
  const isOff = healthy && Math.abs(behind) > 10;
  $("clock").textContent = `${time.toISOString().slice(0, 19).replace("T", " ")} UTC`;
  $("clock-note").classList.toggle("off", isOff);
  $("clock-note").textContent = isOff
    ? `server’s time is ${duration(Math.abs(behind))} ${behind > 0 ? "behind: a replay, or a wrong clock" : "ahead"}`
    : "server’s time";
}

function draw(status, before) {
  // Not a number at first, and after a restart has set the counters back.
  const rate = (...names) => {
    const growth = sum(names.map((name) => status[name] - before?.[name]));
    return growth >= 0 ? (1e3 * growth) / (status.at - before.at) : NaN;
  };
  document.title = `bdisk ${status.role}`;
  $("role").textContent = status.role;
  drawHealth(status.healthy ? (status.role === "server" ? "on the air" : "fresh") : "unhealthy", status.problem);
  drawClock(status);
  drawDisks(status);
  if (status.keys === undefined) return;
  $("tiles").replaceChildren(...TILES[status.role](status, rate).map(tile));
  drawBandwidth(status, rate);
  $("facts").textContent = [
    `version ${status.version}`, status.protocol, status.encrypted && "encrypted",
    status.epoch && `epoch ${status.epoch}`, status.uptime_ms && `up ${duration(status.uptime_ms / 1e3)}`,
  ].filter(Boolean).join(" · ");
}

async function poll(before) {
  const status = await fetch("status", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then(async (response) => ({ ...(await response.json()), at: performance.now() }))
    .catch(() => undefined);
  setTimeout(poll, POLL_MS, status);
  if (status) return draw(status, before);
  drawHealth("unreachable", "The process does not answer. These are the last figures that it gave.");
  shown.animations.forEach((animation) => (animation.playbackRate = 0));
}

poll();
