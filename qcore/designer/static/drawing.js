// The model and its results as Cytoscape elements.

import { loadColour, number, percent, shortened } from "./format.js";
import { BOX } from "./layout.js";
import { allLinks, exitsOfClasses, remainder } from "./links.js";
import { classOf } from "./model.js";
import { liveAnalysis, measuresOf } from "./store.js";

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

/** A problem's message, without its station's or class's name where that is in plain view. */
export function localMessage({ message }) {
  return message.replace(/^(?:station|class) (['"]).*?\1[,:] /s, "");
}

const blocks = ({ when_full: rule, capacity }) => rule === "block" && capacity !== undefined;

/** The rules of a station that the drawing does not show otherwise. */
function tags({ discipline, routing, multiplier }) {
  const words = [
    discipline !== "fcfs" && discipline,
    routing !== "random" && routing,
    typeof multiplier === "number" && multiplier !== 1 && `× ${number(multiplier, 3)}`,
  ];
  return shortened(words.filter((word) => typeof word === "string").join(" · "), 32);
}

function caption({ table }, measures) {
  if (!measures) return "";
  if (table.service === "instant") return `rate ${number(measures.throughput, 3)}`;
  const load =
    table.servers === "infinite"
      ? `${number(measures.mean_jobs, 3)} jobs`
      : `${percent(measures.utilization, measures.utilization > 0.99 ? 3 : 2)} busy`;
  const shares = [
    [measures.blocked_share, "blocked"],
    [measures.down_share, "down"],
    [measures.loss_probability, table.overflow ? "refused" : "lost"],
    [measures.abandon_probability, "abandon"],
  ].filter(([share]) => share > 0);
  return [load, ...shares.map(([share, word]) => `${percent(share, 2)} ${word}`)].join("\n");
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

/** By station, what enters there: its arrivals or, with classes, which of them. */
function sourceLabels({ stations, classes }) {
  const entering = new Map(stations.map(({ name }) => [name, []]));
  for (const { name, table } of classes)
    if (table.arrivals) entering.get(table.path?.[0])?.push(name);
  const labels = new Map();
  for (const { name, table } of stations) {
    const own = Object.entries(table.classes ?? {}).filter(([, { arrivals }]) => arrivals);
    const names = [...entering.get(name), ...own.map(([jobClass]) => jobClass)];
    if (names.length) labels.set(name, classesLabel(names));
    else if (table.arrivals) labels.set(name, arrivalsLabel(table.arrivals));
  }
  return labels;
}

const classesLabel = (names) =>
  names.length > 2 ? `${names.length} classes` : shortened(names.join(", "), 18);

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
  if (kind === "classes") return classesLabel([...classes]);
  if (share === undefined) return `backup ${rank + 1}`;
  if (kind === "abandon") return `abandon ${number(share, 3)}`;
  return share === 1 ? "" : number(share, 3);
}

function linkElements({ model, selection }, positionOf) {
  const obstacles =
    model.stations.length > MOST_STATIONS_TO_AVOID ? [] : model.stations.map(positionOf);
  const crowded = model.stations.length > CROWD;
  const drawn = new Map();
  const chosenClass = classOf(model, selection?.id)?.name;
  return merged(allLinks(model)).map((link) => {
    const { id, from, to, kind } = link;
    const twins = drawn.get(from.id + to.id) ?? 0;
    drawn.set(from.id + to.id, twins + 1);
    const near =
      link.classes.has(chosenClass) ||
      selection?.id === from.id ||
      (selection?.id === to.id && !selection.place);
    const far = Math.abs(positionOf(from)[0] - positionOf(to)[0]) > FAR;
    const data = {
      id,
      source: from.id,
      target: to.id,
      kind,
      name: to.name,
      jobClass: link.classes.size === 1 ? link.jobClass : null,
      blocks: blocks(to.table) && (kind === "routes" || kind === "classes"),
      label: !crowded || near ? linkLabel(link) : "",
      bend:
        bend(positionOf(from), positionOf(to), obstacles) +
        60 * Math.ceil(twins / 2) * (twins % 2 ? 1 : -1),
      faint: !near && (far || (crowded && selection !== null)),
      near,
      chosen:
        selection?.id === from.id &&
        String(selection.place) === kind &&
        selection.target === to.name,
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
  const { model, selection, problem, simulation } = state;
  const edges = linkElements(state, positionOf);
  const headings = linkHeadings(model, edges, positionOf);
  const result = liveAnalysis() ?? simulation?.result;
  const trouble = problem ?? simulation?.problem;
  const sources = sourceLabels(model);
  const exits = exitsOfClasses(model);
  const nodes = [];
  for (const station of model.stations) {
    const { id, name, table } = station;
    const [x, y] = positionOf(station);
    const measures = measuresOf(result, { station: id });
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
      instant: table.service === "instant",
      chosen: selection?.id === id,
    });
    if (tags(table)) node("tags", 0, -BOX.height / 2 - 7, { label: tags(table) });
    const label = faulty ? shortened(localMessage(trouble), 150) : caption(station, measures);
    node("caption", 0, BOX.height / 2 + 8, {
      faulty,
      label,
      lossy: measures?.loss_probability >= NOTABLE_LOSS,
    });
    if (sources.has(name)) {
      const [dx, dy] = freeSpot(headings.get(id), -1);
      outer(node("source", dx, dy, { label: sources.get(name) }), id);
    }
    const leaving = remainder(table, ["routes"]);
    const plain = !model.classes.length;
    if (plain ? leaving > 0 && model.settings.population === undefined : exits.has(id)) {
      const [dx, dy] = freeSpot(headings.get(id), 1);
      outer(id, node("sink", dx, dy, { label: plain ? shareLabel(state, leaving, id) : "" }));
    }
  }
  return [...nodes, ...edges];
}
