// The grid's map: buses, branches and plants that can be hovered over and clicked.
"use strict";

const KINDS = { buses: "Bus", branches: "Branch", plants: "Plant" };
const MOST_DOTS = { buses: 3000, branches: 1000, plants: 1000 }; // more would take many seconds to draw
const HOURS_SCALE = [[0, "#c4c4c4"], [1e-9, "#fdca26"], [0.35, "#ed7953"], [0.7, "#9c179e"], [1, "#0d0887"]];

/** What is known of an element, in a few words. */
function factsOf(kind, row, runs) {
  const table = study[kind];
  const each = (figures, unit) => runs.map((run) => `${figures[row][run]} ${unit} under ${study.runs[run].name}`);
  if (kind === "plants") {
    const size = `${table.kind[row]}, ${Number(table.rated_mw[row]?.toPrecision(4))} MW at bus ${table.bus[row]}`;
    return [size, ...each(table.curtailed_mwh, "MWh curtailed")];
  }
  const facts =
    kind === "buses"
      ? [table.label[row] !== table.name[row] && table.label[row], table.base_kv[row] && `${Number(table.base_kv[row].toPrecision(4))} kV`]
      : [!table.in_service[row] && "open"];
  return [...facts, ...(table.stored ? each(table.hours, "h in violation") : [])].filter(Boolean);
}

/** Where each element is drawn: a branch at its middle, and plants in a ring around their bus. */
function placesOnMap() {
  const { nodes, buses, branches, plants } = study;
  const at = (node) => [nodes.x[node] ?? NaN, nodes.y[node] ?? NaN];
  const [width, height] = [nodes.x, nodes.y].map((values) => {
    const known = values.filter((value) => value !== null);
    return known.reduce((a, b) => Math.max(a, b), -Infinity) - known.reduce((a, b) => Math.min(a, b), Infinity);
  });
  const share = Math.min(0.05, 0.3 / Math.sqrt(nodes.x.length));
  const reach = [width, height].map((size) => share * ((nodes.to_scale ? Math.max(width, height) : size) || 1));
  const before = new Map();
  return {
    at,
    buses: buses.node.map(at),
    branches: branches.from_node.map((node, row) => at(node).map((end, k) => (end + at(branches.to_node[row])[k]) / 2)),
    plants: plants.node.map((node) => {
      before.set(node, (before.get(node) ?? 0) + 1);
      const angle = 1.1 + 2.4 * (before.get(node) - 1); // the golden angle keeps any number of them apart
      return at(node).map((centre, k) => centre + reach[k] * (k ? Math.sin(angle) : Math.cos(angle)));
    }),
  };
}

let places;

async function drawMap(element, { runs, picked }) {
  places ??= placesOnMap();
  const { buses, branches, plants } = study;
  const most = (figures) => figures.map((byRun) => Math.max(0, ...runs.map((run) => byRun[run])));
  const size = Math.max(4, Math.min(12, 65 / Math.sqrt(buses.name.length)));
  const hours = { buses: most(buses.hours), branches: most(branches.hours), plants: most(plants.curtailed_mwh) };

  function segments(pairs, line) {
    const along = (k) => pairs.flatMap(([from, to]) => [from[k], to[k], null]);
    return { x: along(0), y: along(1), mode: "lines", hoverinfo: "skip", line };
  }
  function wires(inService, line) {
    const ends = branches.from_node.map((node, row) => [places.at(node), places.at(branches.to_node[row])]);
    return segments(ends.filter((_, row) => branches.in_service[row] === inService), line);
  }
  function dots(kind, markerOf) {
    const { order, is_slack } = study[kind], all = [...hours[kind].keys()];
    const wanted = new Set((order.length ? order : all).slice(0, MOST_DOTS[kind]));
    const rows = all.filter((row) => wanted.has(row) || is_slack?.[row]);
    rows.sort((a, b) => hours[kind][a] - hours[kind][b]); // the worst on top
    const words = (row) => [`${KINDS[kind]} ${study[kind].name[row]}`, ...factsOf(kind, row, runs)];
    return {
      x: rows.map((row) => places[kind][row][0]),
      y: rows.map((row) => places[kind][row][1]),
      customdata: rows.map((row) => [kind, row]),
      text: rows.map((row) => words(row).map(asText).join("<br>")),
      hoverinfo: "text",
      mode: "markers",
      marker: { line: { color: "#444", width: 0.5 }, ...markerOf(rows, rows.map((row) => hours[kind][row])) },
    };
  }

  const [x, y] = picked ? places[picked.kind][picked.row] : [NaN, NaN];
  const layers = [
    wires(true, { color: "#999", width: 1.2 }),
    wires(false, { color: "#bbb", width: 1, dash: "dot" }),
    segments(plants.node.map((node, row) => [places.at(node), places.plants[row]]), { color: "#ccc", width: 0.7 }),
    dots("branches", (_, color) => ({
      color, coloraxis: "coloraxis", symbol: "diamond", size: color.map((value) => (value ? Math.max(size, 9) : 0.55 * size)),
    })),
    dots("plants", (_, lost) => ({
      color: lost.map((value) => (value > 1e-9 ? "#d55e00" : "#009e73")), symbol: "triangle-up", size: 0.9 * size,
    })),
    dots("buses", (rows, color) => ({
      color,
      coloraxis: "coloraxis",
      symbol: rows.map((row) => (buses.is_slack[row] ? "square" : "circle")),
      size: rows.map((row) => (buses.is_slack[row] ? 12 : size)),
    })),
    { x: [x], y: [y], mode: "markers", hoverinfo: "skip", marker: { symbol: "circle-open", size: size + 12, color: "#c00" } },
  ];
  for (const layer of layers) if (layer.marker) layer.marker.opacity = 1;
  const cmax = [...hours.buses, ...hours.branches].reduce((a, b) => Math.max(a, b), 0);
  const colorbar = { title: { text: "Hours in violation", side: "right" }, thickness: 10, outlinewidth: 0 };
  const layout = {
    ...LAYOUT,
    margin: { l: 4, r: 4, t: 22, b: 4 },
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", align: "left" },
    uirevision: "kept", // the zoom outlives a click
    xaxis: { visible: false },
    yaxis: { visible: false, scaleanchor: study.nodes.to_scale && "x" },
    coloraxis: { colorscale: HOURS_SCALE, cmin: 0, cmax: cmax || 1, showscale: cmax > 0, colorbar },
  };
  await Plotly.react(element, layers, layout, CONFIG);
}
