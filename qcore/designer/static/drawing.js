// The model and its results as Cytoscape elements, and their style.

import { loadColour, number, percent, shortened } from "./format.js";
import { BOX } from "./layout.js";
import { allLinks, remainder } from "./links.js";
import { measuresOf } from "./store.js";

const [INK, SOFT, LINE, ACCENT, BAD, WASH] = [
  "#1c2433",
  "#5d687a",
  "#8792a5",
  "#2557c7",
  "#b9202f",
  "#f5f7fa",
];
const NOTABLE_LOSS = 1e-3;
const MOST_STATIONS_TO_AVOID = 300;
const CROWD = 30; // with more stations, only the selected one's links stand out and have labels
const FAR = 1800; // links longer than this are faint, since they cross so much
const OUTER_SPOTS = [
  [112, 0],
  [92, -44],
  [92, 48],
  [52, -62],
];
const CLEAR_ANGLE = 0.35;
const TEXT = {
  label: "data(label)",
  "font-family": "system-ui, Segoe UI, Helvetica, Arial, sans-serif",
  "font-size": 12,
  "min-zoomed-font-size": 6,
  color: SOFT,
};
const BACKED = {
  "text-background-color": WASH,
  "text-background-opacity": 1,
  "text-background-padding": 2,
};

export const STYLE = Object.entries({
  node: {
    ...TEXT,
    width: 1,
    height: 1,
    "background-opacity": 0,
    events: "no",
    "overlay-opacity": 0,
  },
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
  "node.station[?long]": {
    "font-size": 12,
    "text-wrap": "wrap",
  },
  "node.caption": {
    ...BACKED,
    "text-valign": "bottom",
    "text-wrap": "wrap",
    "line-height": 1.2,
    "text-max-width": 210,
  },
  "node.caption[?lossy], node.caption[?faulty]": { color: BAD },
  "node.caption[?faulty]": { "z-index": 3, "text-background-color": "#fdf1f2" },
  "node.station[?chosen]": {
    "underlay-color": ACCENT,
    "underlay-opacity": 0.3,
    "underlay-padding": 6,
  },
  "node.station[?faulty]": { "border-color": BAD, "border-width": 3 },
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
  "edge[?faint]": { "line-opacity": 0.3 },
  "edge.outer": { events: "no", width: 1.2 },
  "edge[bend != 0]": {
    "curve-style": "unbundled-bezier",
    "control-point-distances": "data(bend)",
    "control-point-weights": 0.5,
  },
  "edge:loop": {
    "curve-style": "bezier",
    "loop-direction": "0deg",
    "loop-sweep": "50deg",
    "control-point-step-size": 56,
  },
  "edge.overflow, edge.abandon": {
    "line-style": "dashed",
    "line-color": "#c2762b",
    "target-arrow-color": "#c2762b",
  },
  "edge[?near]": {
    "line-color": ACCENT,
    "target-arrow-color": ACCENT,
    color: ACCENT,
    width: 2.2,
    "z-index": 1,
  },
  "edge[?chosen]": { width: 4 },
}).map(([selector, style]) => ({ selector, style }));

/** A problem's message, without the station's name where that is in plain view. */
export function localMessage({ message }) {
  return message.replace(/^station (['"]).*?\1[,:] /s, "");
}

function caption({ table }, measures) {
  if (!measures) return "";
  const load =
    table.servers === "infinite"
      ? `${number(measures.mean_jobs, 3)} jobs`
      : `${percent(measures.utilization, measures.utilization > 0.99 ? 3 : 2)} busy`;
  const fate = table.overflow ? "refused" : "lost";
  const loss = measures.loss_probability;
  return loss > 0 ? `${load}\n${percent(loss, 2)} ${fate}` : load;
}

/** A long name takes two lines, broken between words if it has any. */
function nameLabel(name) {
  const [, first, rest] =
    name.match(/^(.{0,13})$/su) ?? name.match(/^(.{3,13}[ _./-]|.{13})(.*)/su);
  return [first, rest]
    .filter(Boolean)
    .map((line) => shortened(line.trim(), 14))
    .join("\n");
}

function arrivalsLabel(arrivals) {
  if (arrivals === "saturated") return arrivals;
  const { rate, mean, type } = arrivals;
  if (typeof rate === "number") return `rate ${number(rate)}`;
  return typeof mean === "number" ? `mean ${number(mean)}` : shortened(String(type ?? ""), 16);
}

function shareLabel({ model, selection }, share, ...ends) {
  const shown = model.stations.length <= CROWD || ends.includes(selection?.id);
  return shown && share !== 1 ? number(share, 3) : "";
}

/** How far a link bows out: over its way back, or around a station that is in the way. */
function bend([x0, y0], [x1, y1], obstacles) {
  const [dx, dy] = [x1 - x0, y1 - y0];
  const length = Math.hypot(dx, dy);
  const inTheWay = ([x, y]) => {
    const along = ((x - x0) * dx + (y - y0) * dy) / length ** 2;
    return (
      along > 0.05 &&
      along < 0.95 &&
      Math.abs((x - x0) * dy - (y - y0) * dx) / length < BOX.height * 0.7
    );
  };
  const bow = Math.min(50 + length / 5, 190);
  if (dx < 0 || (dx === 0 && dy < 0)) return bow;
  return obstacles.some(inTheWay) ? -0.7 * bow : 0;
}

/** The links to draw. Those of all classes between two stations are one. */
function merged(links) {
  const byId = new Map();
  for (const link of links) {
    const id = `${link.from.id}-${link.kind}-${link.to.id}`;
    if (!byId.has(id)) byId.set(id, { ...link, id, classes: new Set() });
    if (link.jobClass !== undefined) byId.get(id).classes.add(link.jobClass);
  }
  return [...byId.values()];
}

function linkLabel({ kind, share, rank, classes }) {
  if (kind === "classes") {
    return classes.size > 2 ? `${classes.size} classes` : shortened([...classes].join(", "), 18);
  }
  if (share === undefined) return `backup ${rank + 1}`;
  return share === 1 ? "" : number(share, 3);
}

function linkElements({ model, selection }, positionOf) {
  const obstacles =
    model.stations.length > MOST_STATIONS_TO_AVOID ? [] : model.stations.map(positionOf);
  const crowded = model.stations.length > CROWD;
  const drawn = new Map();
  return merged(allLinks(model)).map((link) => {
    const { id, from, to, kind } = link;
    const twins = drawn.get(from.id + to.id) ?? 0;
    drawn.set(from.id + to.id, twins + 1);
    const near = selection?.id === from.id || (selection?.id === to.id && !selection.kind);
    const far = Math.abs(positionOf(from)[0] - positionOf(to)[0]) > FAR;
    const data = {
      id,
      source: from.id,
      target: to.id,
      kind,
      name: to.name,
      label: !crowded || near ? linkLabel(link) : "",
      bend: bend(positionOf(from), positionOf(to), obstacles) + 60 * twins,
      faint: !near && (far || (crowded && selection !== null)),
      near,
      chosen: selection?.id === from.id && selection.kind === kind && selection.target === to.name,
    };
    return { classes: `link ${kind}`, data };
  });
}

/** By station, the angles at which its links leave it or come in. */
function linkHeadings({ stations }, links, positionOf) {
  const positions = new Map(stations.map((station) => [station.id, positionOf(station)]));
  const headings = new Map(stations.map(({ id }) => [id, []]));
  for (const {
    data: { source, target, bend },
  } of links) {
    if (source === target) continue;
    const [[x0, y0], [x1, y1]] = [positions.get(source), positions.get(target)];
    const straight = Math.atan2(y1 - y0, x1 - x0);
    const turn = Math.atan2(2 * bend, Math.hypot(x1 - x0, y1 - y0));
    headings.get(source).push(straight + turn);
    headings.get(target).push(straight + Math.PI - turn);
  }
  // Two arrows that meet between neighbours would pass for a link, so that way counts as taken.
  const spots = [...positions].map(([id, [x, y]]) => ({ id, x, row: Math.round(y / BOX.height) }));
  spots.sort((a, b) => a.row - b.row || a.x - b.x);
  spots.slice(1).forEach((right, index) => {
    const left = spots[index];
    if (left.row !== right.row || right.x - left.x > 3 * BOX.width) return;
    headings.get(left.id).push(0);
    headings.get(right.id).push(Math.PI);
  });
  return headings;
}

/** Where an arrow from or to the outside keeps clear of the links, on the left (-1) or right (1). */
function freeSpot(headings, side) {
  const spots = OUTER_SPOTS.map(([dx, dy]) => [side * dx, dy]);
  const crowding = ([dx, dy]) =>
    Math.max(
      Math.cos(CLEAR_ANGLE),
      ...headings.map((angle) => Math.cos(angle - Math.atan2(dy, dx))),
    );
  return spots.reduce((best, spot) => (crowding(spot) < crowding(best) ? spot : best));
}

/** Every element, nodes first. `positionOf(station)` may differ from the model during a drag. */
export function elementsOf(state, positionOf) {
  const { model, selection, analysis, problem, simulation } = state;
  const edges = linkElements(state, positionOf);
  const headings = linkHeadings(model, edges, positionOf);
  const result = (problem ? null : analysis) ?? simulation?.result;
  const trouble = problem ?? simulation?.problem;
  const nodes = [];
  for (const station of model.stations) {
    const { id, name, table } = station;
    const [x, y] = positionOf(station);
    const measures = measuresOf(result, id);
    const faulty = trouble?.stations.includes(name) ?? false;
    const node = (role, dx, dy, data) => {
      const own = role === "station" ? id : `${id}-${role}`;
      nodes.push({ classes: role, position: { x: x + dx, y: y + dy }, data: { id: own, ...data } });
      return own;
    };
    const outer = (source, target) =>
      edges.push({
        classes: "outer",
        data: { id: `${source}-${target}`, source, target, label: "", bend: 0 },
      });

    const colour = measures ? loadColour(measures.utilization) : "#fff";
    node("station", 0, 0, {
      faulty,
      colour,
      label: nameLabel(name),
      long: name.length > 11,
      chosen: selection?.id === id,
    });
    const label = faulty ? shortened(localMessage(trouble), 150) : caption(station, measures);
    node("caption", 0, BOX.height / 2 + 8, {
      faulty,
      label,
      lossy: measures?.loss_probability >= NOTABLE_LOSS,
    });
    if (table.arrivals) {
      const [dx, dy] = freeSpot(headings.get(id), -1);
      outer(node("source", dx, dy, { label: arrivalsLabel(table.arrivals) }), id);
    }
    const leaving = remainder(table, ["routes"]);
    if (leaving > 0 && !model.classes.length && model.settings.population === undefined) {
      const [dx, dy] = freeSpot(headings.get(id), 1);
      outer(id, node("sink", dx, dy, { label: shareLabel(state, leaving, id) }));
    }
  }
  return [...nodes, ...edges];
}
