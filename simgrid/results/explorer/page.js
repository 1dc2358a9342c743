// What the reader has chosen, the controls that change it, and which charts each change redraws.
"use strict";

const byId = (id) => document.getElementById(id);
const checked = (name) => [...document.querySelectorAll(`input[name=${name}]:checked`)].map((box) => +box.value);
const view = { runs: [], phases: [], first: 0, end: study.time.count, moment: 0, picked: null };

const CHARTS = {
  overview: (element) => drawOverTime(element, study.totals.slice(byId("quantity").selectedIndex).slice(0, 1), view),
  trace: drawPicked,
  map: (element) => drawMap(element, view),
  profile: (element) => drawProfile(element, view),
};
const stale = new Set();
let drawing = null;

/** Redraw these charts. Changes that come meanwhile are gathered, so that dragging the slider stays smooth. */
function redraw(...names) {
  names.forEach((name) => stale.add(name));
  document.body.dataset.state = "drawing";
  drawing ??= Promise.resolve().then(drawStale).catch(showProblem).finally(() => (drawing = null));
}

async function drawStale() {
  for (const name of stale) {
    stale.delete(name);
    Object.assign(view, { runs: checked("run"), phases: checked("phase") });
    Object.assign(byId("slider"), { min: view.first, max: view.end - 1, value: view.moment });
    if (document.activeElement !== byId("moment")) byId("moment").value = clockOf(view.moment);
    const element = byId(name), isNew = !element.on;
    await CHARTS[name](element);
    if (isNew && element.on) listenTo(element, name);
  }
  document.body.dataset.state = "ready";
}

function showProblem(error) {
  Object.assign(byId("problem"), { hidden: false, textContent: `This browser can't show the page: ${error}` });
  console.error(error);
}

async function drawPicked(element) {
  if (!view.picked) return;
  const { kind, row } = view.picked, table = study[kind];
  const panels = (table.traces[row] ?? []).filter(({ phase }) => !phase || view.phases.includes(phase));
  const why = table.stored ? "Its trace isn't in this page, but in the study's folder" : "The study didn't keep this trace";
  byId("picked").textContent = `${KINDS[kind]} ${table.name[row]}`;
  byId("about").textContent = [...factsOf(kind, row, view.runs), ...(table.traces[row] ? [] : [why])].join(" · ");
  element.style.visibility = panels.length ? "" : "hidden";
  element.style.height = `${Math.max(400, 60 + 125 * panels.length)}px`;
  await drawOverTime(element, panels, view);
}

function pick(kind, row) {
  view.picked = { kind, row };
  redraw("trace", "map");
}

function moveTo(moment) {
  view.moment = moment;
  if (moment < view.first || moment >= view.end) zoomAround(view.end - view.first);
  redraw("profile", "overview", "trace");
}

function zoom(first, end) {
  Object.assign(view, { first: Math.max(first, 0), end: Math.min(Math.max(end, first + 1), study.time.count) });
  redraw("overview", "trace");
}

/** Show this many intervals in whole local days, with the chosen moment's day in the middle. */
function zoomAround(intervals) {
  const perDay = 86400 / study.time.step_s;
  const midnight = intervalAt(clockOf(view.moment).slice(0, 10));
  const start = intervals < perDay ? view.moment - intervals / 2 : midnight - Math.floor(intervals / perDay / 2) * perDay;
  const first = Math.max(0, Math.round(Math.min(start, study.time.count - intervals)));
  zoom(first, first + Math.ceil(intervals));
}

function listenTo(element, name) {
  if (name === "map" || name === "profile") {
    element.on("plotly_click", ({ points }) => pick(...points[0].customdata));
    return;
  }
  element.on("plotly_click", ({ points }) => moveTo(intervalAt(points[0].data.x[points[0].pointNumber])));
  element.on("plotly_relayout", (change) => {
    if (change["xaxis.autorange"]) zoom(0, study.time.count);
    else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
      const [from, to] = element.layout.xaxis.range;
      zoom(intervalAt(from), intervalAt(to) + 1);
    }
  });
}

function listenToControls() {
  byId("controls").addEventListener("change", () => redraw(...Object.keys(CHARTS)));
  for (const button of document.querySelectorAll("button[data-days]")) {
    const intervals = (button.dataset.days * 86400) / study.time.step_s;
    button.addEventListener("click", () => zoomAround(intervals || study.time.count));
  }
  byId("quantity").addEventListener("change", () => redraw("overview"));
  byId("slider").addEventListener("input", ({ target }) => moveTo(+target.value));
  byId("moment").addEventListener("change", ({ target }) => target.value && moveTo(intervalAt(target.value)));
  const named = new Map();
  for (const [kind, word] of Object.entries(KINDS)) {
    const { name, label, order } = study[kind];
    for (const row of order.length ? order : name.keys()) {
      const text = `${word} ${name[row]}${label?.[row] && label[row] !== name[row] ? ` (${label[row]})` : ""}`;
      for (const key of [text, name[row]]) if (!named.has(key)) named.set(key, [kind, row]);
      byId("names").append(Object.assign(document.createElement("option"), { value: text }));
    }
  }
  byId("find").addEventListener("change", ({ target }) => named.has(target.value) && pick(...named.get(target.value)));
}

/** Open on the quantity that is violated most often, at its worst moment, with the worst bus or branch. */
async function start() {
  let worst = { count: -1 };
  for (const [place, panel] of study.totals.entries()) {
    const sign = panel.label.startsWith("Lowest") ? -1 : 1;
    for (const run of place === 0 || panel.limits.length ? study.runs.keys() : []) {
      const { counts, at } = await seriesOf(panel, run);
      const found = { count: 0, peak: -Infinity, moment: 0, place, unit: panel.unit, label: panel.label };
      for (let k = 0; k < counts.length; k++) {
        if (at(k) === null) continue;
        found.count += sign * at(k) > sign * panel.limits[0];
        if (sign * at(k) > found.peak) Object.assign(found, { peak: sign * at(k), moment: k });
      }
      if (found.count > worst.count) worst = found;
    }
  }
  byId("quantity").selectedIndex = worst.place ?? 0;
  view.moment = worst.moment ?? 0;
  const kinds = worst.label?.includes("loading") ? ["branches", "buses"] : Object.keys(KINDS);
  const kind = kinds.find((kind) => study[kind].kept);
  if (kind) view.picked = { kind, row: study[kind].order[0] };
  listenToControls();
  redraw(...Object.keys(CHARTS));
}

start().catch(showProblem);
