// The charts over time, and the voltage along the feeder.
"use strict";

const BINS = 700; // about one per pixel
const PHASE_STYLES = { 1: ["solid", "circle"], 2: ["dash", "square"], 3: ["dot", "triangle-up"] };
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  typesetMath: false,
  doubleClick: "autosize",
  modeBarButtons: [["zoom2d", "pan2d", "zoomOut2d", "autoScale2d", "toImage"]],
};
const LAYOUT = { showlegend: false, font: { family: "system-ui, sans-serif", size: 12 } };

/** Plotly reads some HTML in its labels, and a name from an input file has to stay text. */
function asText(name) {
  return String(name).replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function limitLine(limit, yref) {
  const line = { color: "black", width: 1, dash: "dash" };
  return { type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: limit, y1: limit, line };
}

function titleOf({ label, unit, phase }) {
  return `${phase === null ? label : phase ? `Phase ${phase}` : "Neutral"} (${unit})`;
}

/** Panels above each other, each with a line per picked run, over the zoomed range. */
async function drawOverTime(element, panels, { runs, first, end, moment }) {
  const lines = [];
  const now = clockOf(moment);
  const layout = {
    ...LAYOUT,
    margin: { l: 62, r: 12, t: 22, b: 38 },
    hovermode: "x",
    xaxis: { type: "date", range: [clockOf(first), clockOf(end)], hoverformat: "%a %d %b %Y, %H:%M" },
    shapes: [{ type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: "#c00", width: 1 } }],
  };
  for (const [place, panel] of panels.entries()) {
    const suffix = place ? place + 1 : "";
    const top = 1 - place / panels.length;
    const domain = [Math.max(0, top - (place + 1 < panels.length ? 0.9 : 1) / panels.length), top];
    layout[`yaxis${suffix}`] = { domain, fixedrange: true, title: { text: titleOf(panel) }, exponentformat: "none" };
    layout.xaxis.anchor = `y${suffix}`;
    const shown = [];
    for (const run of runs) {
      const { counts, at } = await seriesOf(panel, run);
      const intervals = thinned(counts, first, end + 1, BINS);
      const y = intervals.map(at);
      shown.push(...y.filter((value) => value !== null));
      lines.push({
        x: intervals.map(clockOf),
        y,
        yaxis: `y${suffix}`,
        name: asText(study.runs[run].name),
        mode: y.length > 1 ? "lines" : "markers",
        line: { color: study.runs[run].colour, width: end - first > BINS ? 1 : 1.6, shape: "hv", simplify: false },
      });
    }
    layout.shapes.push(...nearLimits(panel.limits, shown).map((limit) => limitLine(limit, `y${suffix}`)));
  }
  await Plotly.react(element, lines, layout, CONFIG);
}

/** The limits that are among the values or close to them; others would flatten the chart. */
function nearLimits(limits, values) {
  const low = values.reduce((a, b) => Math.min(a, b), Infinity);
  const high = values.reduce((a, b) => Math.max(a, b), -Infinity);
  const reach = 0.4 * (high - low) + 1e-3;
  return limits.filter((limit) => limit >= low - reach && limit <= high + reach);
}

/** The voltage of each bus at one moment, joined to that of the next bus towards the slack. */
async function drawProfile(element, { runs, phases, moment }) {
  const { buses, nodes } = study;
  const lines = [], limits = new Set(), shown = [];
  for (const run of runs) {
    for (const phase of study.phases.length ? phases : [null]) {
      const found = buses.traces
        .map((panels, bus) => ({ bus, panel: panels?.find((panel) => panel.unit === "pu" && panel.phase === phase) }))
        .filter(({ panel }) => panel);
      const values = await Promise.all(found.map(async ({ panel }) => (await seriesOf(panel, run)).at(moment)));
      const atNode = new Map(found.map(({ bus }, k) => [buses.node[bus], values[k]]));
      const x = [], y = [];
      for (const [node, value] of atNode) {
        let above = nodes.parent[node];
        while (above >= 0 && !atNode.has(above)) above = nodes.parent[above];
        if (above < 0) continue;
        x.push(nodes.depth[above], nodes.depth[node], null);
        y.push(atNode.get(above), value, null);
      }
      const [dash, symbol] = PHASE_STYLES[phase ?? 1], color = study.runs[run].colour;
      const words = `${phase ? `, phase ${phase}` : ""}<br>${asText(study.runs[run].name)}`;
      lines.push({ x, y, mode: "lines", hoverinfo: "skip", line: { color, dash, width: 1.2 } });
      lines.push({
        x: found.map(({ bus }) => nodes.depth[buses.node[bus]]),
        y: values,
        customdata: found.map(({ bus }) => ["buses", bus]),
        text: found.map(({ bus }, k) => `Bus ${asText(buses.name[bus])}${words}: ${values[k]} pu`),
        hoverinfo: "text",
        mode: "markers",
        marker: { color, symbol, size: found.length > 60 ? 4 : 6 },
      });
      for (const { panel } of found) panel.limits.forEach((limit) => limits.add(limit));
      shown.push(...values.filter((value) => value !== null));
    }
  }
  const layout = {
    ...LAYOUT,
    margin: { l: 56, r: 12, t: 22, b: 42 },
    hovermode: "closest",
    xaxis: { title: { text: "Branches from the slack" }, zeroline: false, tickformat: "d" },
    yaxis: { title: { text: "Voltage (pu)" } },
    shapes: nearLimits([...limits], shown).map((limit) => limitLine(limit, "y")),
  };
  if (Math.max(...nodes.depth.slice(0, 1000)) < 8) layout.xaxis.dtick = 1;
  await Plotly.react(element, lines, layout, CONFIG);
}
