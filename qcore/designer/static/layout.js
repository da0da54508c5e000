// Where stations go when nobody has placed them.

import { LINK_KINDS, linksOf, place } from "./model.js";

export const BOX = { width: 112, height: 44 };
const STEP = { x: 220, y: 116 };
// Dagre's time grows with the columns that links pass over; beyond this it would stall the page.
const MOST_DAGRE_WORK = 1500;
const LONGEST_ROW = 12;

export function isPlaced({ table: { position } }) {
  return Array.isArray(position) && position.length === 2;
}

function targetsById(stations) {
  const ids = new Map(stations.map(({ name, id }) => [name, id]));
  const targets = ({ table }) =>
    LINK_KINDS.flatMap((kind) => linksOf(table, kind).map(([name]) => ids.get(name)));
  return new Map(stations.map((s) => [s.id, targets(s).filter((id) => id && id !== s.id)]));
}

/** Each station's number of hops from where jobs enter, in the order that a search meets them. */
function depths(stations, targets) {
  const depth = new Map();
  const search = (roots) => {
    const queue = roots.filter((id) => !depth.has(id));
    queue.forEach((id) => depth.set(id, 0));
    for (const id of queue) {
      for (const next of targets.get(id)) {
        if (!depth.has(next)) depth.set(next, depth.get(id) + 1) && queue.push(next);
      }
    }
  };
  const fed = new Set([...targets.values()].flat());
  search(stations.filter(({ id }) => !fed.has(id)).map(({ id }) => id));
  [...stations.filter(({ table }) => table.arrivals), ...stations].forEach(({ id }) => search([id]));
  return depth;
}

function layered(order, targets) {
  const graph = new dagre.graphlib.Graph();
  graph.setGraph({ rankdir: "LR", ranksep: STEP.x - BOX.width, nodesep: STEP.y - BOX.height });
  for (const id of order) graph.setNode(id, { ...BOX });
  for (const id of order) targets.get(id).forEach((target) => graph.setEdge(id, target, {}));
  dagre.layout(graph);
  return new Map(order.map((id) => [id, [graph.node(id).x, graph.node(id).y]]));
}

/** Columns filled in order, in about the proportions of a window. */
function packed(order) {
  const rows = Math.ceil(Math.sqrt(order.length * 0.9));
  return new Map(order.map((id, i) => [id, [STEP.x * Math.floor(i / rows), STEP.y * (i % rows)]]));
}

function positionsFor(stations) {
  const targets = targetsById(stations);
  const depth = depths(stations, targets);
  const order = [...depth.keys()];
  const span = (id) =>
    targets.get(id).reduce((sum, to) => sum + 1 + Math.abs(depth.get(to) - depth.get(id)), 1);
  const work = order.reduce((sum, id) => sum + span(id), 0);
  return work > MOST_DAGRE_WORK ? packed(order) : layered(order, targets);
}

export function arranged(model) {
  return place(model, positionsFor(model.stations));
}

/** The model with a position for every station. New ones go beneath those that have one. */
export function fullyPlaced(model) {
  const loose = model.stations.filter((station) => !isPlaced(station));
  if (!loose.length) return model;
  const taken = model.stations.filter(isPlaced).map(({ table }) => table.position[1]);
  const top = taken.length ? Math.max(...taken) + STEP.y : 0;
  return place(model, new Map([...positionsFor(loose)].map(([id, [x, y]]) => [id, [x, y + top]])));
}

/** A vacant spot to the right of a station. */
export function spotBeside(model, station) {
  let [x, y] = station ? station.table.position : [-STEP.x, 0];
  x += STEP.x;
  const covers = ({ table: { position } }) =>
    Math.abs(position[0] - x) < 1.3 * BOX.width && Math.abs(position[1] - y) < 2 * BOX.height;
  while (model.stations.some(covers) && y + STEP.y > y) y += STEP.y;
  return [x, y];
}
