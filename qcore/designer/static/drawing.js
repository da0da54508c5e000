// The model and its results as Cytoscape elements, and their style.

import { loadColour, number, percent, shortened } from "./format.js";
import { BOX } from "./layout.js";
import { LINK_KINDS, linksOf, remainder } from "./model.js";
import { measuresOf } from "./store.js";

const [INK, SOFT, LINE, ACCENT, BAD, WASH] =
  ["#1c2433", "#5d687a", "#8792a5", "#2557c7", "#b9202f", "#f5f7fa"];
const NOTABLE_LOSS = 1e-3;
const MOST_STATIONS_TO_AVOID = 300;
const TEXT = {
  label: "data(label)",
  "font-family": "system-ui, Segoe UI, Helvetica, Arial, sans-serif",
  "font-size": 12,
  "min-zoomed-font-size": 6,
  color: SOFT,
};
const BACKED = { "text-background-color": WASH, "text-background-opacity": 1, "text-background-padding": 2 };

export const STYLE = Object.entries({
  node: { ...TEXT, width: 1, height: 1, "background-opacity": 0, events: "no", "overlay-opacity": 0 },
  "node.station": {
    ...BOX,
    events: "yes",
    shape: "round-rectangle",
    "background-color": "data(colour)",
    "background-opacity": 1,
    "border-width": 1,
    "border-color": LINE,
    color: INK,
    "font-size": 14,
    "font-weight": "bold",
    "text-valign": "center",
    "z-index": 2,
  },
  "node.caption": { ...BACKED, "text-valign": "bottom", "text-wrap": "wrap", "text-max-width": 210 },
  "node.station[?lossy]": { "border-color": BAD, "border-width": 2 },
  "node.caption[?lossy], node.caption[?faulty]": { color: BAD },
  "node.caption[?faulty]": { "z-index": 3, "text-background-color": "#fdf1f2" },
  "node.station[?chosen]": { "outline-width": 3, "outline-color": ACCENT, "outline-offset": 2 },
  "node.station[?faulty]": { "border-color": BAD, "border-width": 3, "border-style": "dashed" },
  "node.source": { width: 9, height: 9, "background-opacity": 1, "background-color": SOFT },
  "node.source, node.sink": { "text-margin-y": -4 },
  edge: {
    ...TEXT,
    ...BACKED,
    width: 1.6,
    "curve-style": "straight",
    "line-color": LINE,
    "target-arrow-color": LINE,
    "target-arrow-shape": "triangle",
    "overlay-opacity": 0,
  },
  "edge.outer": { events: "no", width: 1.2 },
  "edge[bend != 0]": {
    "curve-style": "unbundled-bezier",
    "control-point-distances": "data(bend)",
    "control-point-weights": 0.5,
  },
  "edge:loop": { "curve-style": "bezier", "loop-direction": "0deg", "loop-sweep": "50deg", "control-point-step-size": 56 },
  "edge.overflow": { "line-style": "dashed", "line-color": "#c2762b", "target-arrow-color": "#c2762b" },
  "edge[?near]": { "line-color": ACCENT, "target-arrow-color": ACCENT, color: ACCENT, width: 2.2, "z-index": 1 },
  "edge[?chosen]": { width: 4 },
}).map(([selector, style]) => ({ selector, style }));

/** A problem's message, without the station's name where that is in plain view. */
export function localMessage({ message }) {
  return message.replace(/^station (['"]).*?\1[,:] /s, "");
}

function caption({ table }, measures) {
  if (!measures) return "";
  const load = table.servers === "infinite"
    ? `${number(measures.mean_jobs, 3)} jobs`
    : `${percent(measures.utilization, 2)} busy`;
  return measures.loss_probability > 0 ? `${load}\n${percent(measures.loss_probability, 2)} lost` : load;
}

function arrivalsLabel({ rate, mean, type }) {
  if (typeof rate === "number") return `rate ${number(rate)}`;
  return typeof mean === "number" ? `mean ${number(mean)}` : shortened(String(type ?? ""), 16);
}

/** How far a link bows out: over its way back, or around a station that is in the way. */
function bend([x0, y0], [x1, y1], obstacles) {
  const [dx, dy] = [x1 - x0, y1 - y0];
  const length = Math.hypot(dx, dy);
  const inTheWay = ([x, y]) => {
    const along = ((x - x0) * dx + (y - y0) * dy) / length ** 2;
    return along > 0.05 && along < 0.95 && Math.abs((x - x0) * dy - (y - y0) * dx) / length < BOX.height * 0.7;
  };
  const bow = Math.min(50 + length / 5, 190);
  if (dx < 0 || (dx === 0 && dy < 0)) return bow;
  return obstacles.some(inTheWay) ? -0.7 * bow : 0;
}

function linkElements({ model, selection }, positionOf) {
  const byName = new Map(model.stations.map((station) => [station.name, station]));
  const obstacles = model.stations.length > MOST_STATIONS_TO_AVOID ? [] : model.stations.map(positionOf);
  const elements = [];
  for (const from of model.stations) {
    for (const kind of LINK_KINDS) {
      for (const [name, share] of linksOf(from.table, kind)) {
        const to = byName.get(name);
        if (!to) continue;
        const twin = kind === "overflow" && Object.hasOwn(from.table.routes ?? {}, name);
        const data = {
          id: `${from.id}-${kind}-${to.id}`,
          source: from.id,
          target: to.id,
          kind,
          name,
          label: share === 1 ? "" : number(share, 3),
          bend: bend(positionOf(from), positionOf(to), obstacles) + (twin ? 60 : 0),
          near: selection?.id === from.id || (selection?.id === to.id && !selection.kind),
          chosen: selection?.id === from.id && selection.kind === kind && selection.target === name,
        };
        elements.push({ classes: `link ${kind}`, data });
      }
    }
  }
  return elements;
}

/** Every element, nodes first. `positionOf(station)` may differ from the model during a drag. */
export function elementsOf(state, positionOf) {
  const { model, selection, analysis, problem, simulation } = state;
  const edges = linkElements(state, positionOf);
  const straight = edges.filter(({ data }) => data.bend <= 0 && data.source !== data.target);
  const [entered, left] = ["target", "source"].map((end) => new Set(straight.map(({ data }) => data[end])));
  const result = (problem ? null : analysis) ?? simulation?.result;
  const trouble = problem ?? simulation?.problem;
  const nodes = [];
  for (const station of model.stations) {
    const { id, name, table } = station;
    const [x, y] = positionOf(station);
    const measures = measuresOf(result, id);
    const faulty = trouble?.stations.includes(name) ?? false;
    const marks = { faulty, lossy: measures?.loss_probability >= NOTABLE_LOSS };
    const node = (role, dx, dy, data) => {
      const own = role === "station" ? id : `${id}-${role}`;
      nodes.push({ classes: role, position: { x: x + dx, y: y + dy }, data: { id: own, ...data } });
      return own;
    };
    const outer = (source, target) =>
      edges.push({ classes: "outer", data: { id: `${source}-${target}`, source, target, label: "", bend: 0 } });

    const colour = measures ? loadColour(measures.utilization) : "#fff";
    node("station", 0, 0, { ...marks, colour, label: shortened(name, 12), chosen: selection?.id === id });
    const label = faulty ? shortened(localMessage(trouble), 150) : caption(station, measures);
    node("caption", 0, BOX.height / 2 + 8, { ...marks, label });
    if (table.arrivals) {
      const [dx, dy] = entered.has(id) ? [-92, -44] : [-120, 0];
      outer(node("source", dx, dy, { label: arrivalsLabel(table.arrivals) }), id);
    }
    const leaving = remainder(table, "routes");
    if (leaving > 0 && model.settings.population === undefined) {
      const [dx, dy] = left.has(id) ? [88, -44] : [112, 0];
      outer(id, node("sink", dx, dy, { label: leaving === 1 ? "" : number(leaving, 3) }));
    }
  }
  return [...nodes, ...edges];
}
