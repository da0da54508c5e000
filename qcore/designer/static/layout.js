// Where stations go when nobody has placed them.

import { allLinks } from "./links.js";
import { place } from "./model.js";

export const BOX = { width: 112, height: 44 };
const STEP = { x: 232, y: 124 };
// Beyond these, Dagre is slow, or its drawing too long or too tall to take in.
const DAGRE_LIMITS = { stations: 60, links: 150, columns: 12, rows: 14 };
const WINDOW_SHAPE = 2; // width over height

function isPlaced({ table: { position } }) {
  return Array.isArray(position) && position.length === 2;
}

function targetsById(stations, classes) {
  const targets = new Map(stations.map(({ id }) => [id, new Set()]));
  for (const { from, to } of allLinks({ stations, classes })) {
    if (from !== to) targets.get(from.id).add(to.id);
  }
  return new Map([...targets].map(([id, ids]) => [id, [...ids]]));
}

/** Each station's targets, less the links that close a loop; a station precedes its targets. */
function withoutFeedback(stations, classes) {
  const targets = targetsById(stations, classes);
  const entered = new Set();
  const finished = new Map();
  function visit(id) {
    if (entered.has(id)) return;
    entered.add(id);
    for (const target of targets.get(id)) visit(target);
    finished.set(
      id,
      targets.get(id).filter((target) => finished.has(target)),
    );
  }
  const firsts = new Set(classes.map(({ table }) => table.path?.[0]));
  const isFed = ({ name, table }) =>
    firsts.has(name) || [table, ...Object.values(table.classes ?? {})].some((own) => own.arrivals);
  for (const { id } of [...stations.filter(isFed), ...stations]) visit(id);
  return new Map([...finished].reverse());
}

/** Stations by column, each to the right of its senders, and near their height. */
function columnsOf(stations, onward) {
  const senders = new Map(stations.map(({ id }) => [id, []]));
  const depth = new Map();
  for (const [id, targets] of onward) {
    depth.set(id, Math.max(0, ...senders.get(id).map((sender) => depth.get(sender) + 1)));
    for (const target of targets) senders.get(target).push(id);
  }
  // Then each moves up to its nearest target, which keeps side entrances from bunching at the left.
  for (const [id, targets] of [...onward].reverse()) {
    if (targets.length) depth.set(id, Math.min(...targets.map((target) => depth.get(target))) - 1);
  }
  const columns = [];
  for (const { id } of stations) (columns[depth.get(id)] ??= []).push(id);
  const height = new Map();
  const pull = (id) =>
    senders.get(id).reduce((sum, from, _, all) => sum + height.get(from) / all.length, 0);
  return columns.filter(Boolean).map((column) => {
    column.sort((a, b) => pull(a) - pull(b));
    column.forEach((id, row) => height.set(id, row - (column.length - 1) / 2));
    return column;
  });
}

function layered(stations, onward) {
  const graph = new dagre.graphlib.Graph();
  graph.setGraph({ rankdir: "LR", ranksep: STEP.x - BOX.width, nodesep: STEP.y - BOX.height });
  for (const { id } of stations) graph.setNode(id, { ...BOX });
  // Dagre draws the last link of a station topmost.
  for (const { id } of stations)
    onward
      .get(id)
      .toReversed()
      .forEach((to) => graph.setEdge(id, to, {}));
  dagre.layout(graph);
  return new Map(stations.map(({ id }) => [id, [graph.node(id).x, graph.node(id).y]]));
}

function chunks(items, size) {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, i) =>
    items.slice(i * size, (i + 1) * size),
  );
}

/** The columns in bands, like lines of text, so that the whole has the shape of a window. */
function wrapped(columns) {
  const short = columns.flatMap((column) =>
    chunks(column, Math.max(DAGRE_LIMITS.rows, Math.ceil(Math.sqrt(column.length)))),
  );
  const rowsOf = (band) => Math.max(...band.map((column) => column.length));
  const sideFor = (length) => {
    const rows = chunks(short, length).reduce((sum, band) => sum + rowsOf(band) + 1, 0);
    return Math.max(STEP.x * length, WINDOW_SHAPE * STEP.y * rows);
  };
  const lengths = short.map((_, index) => index + 1);
  const best = lengths.reduce((a, b) => (sideFor(b) < sideFor(a) ? b : a));
  const positions = new Map();
  let top = 0;
  for (const band of chunks(short, best)) {
    const rows = rowsOf(band);
    band.forEach((column, x) => {
      const first = top + (rows - column.length) / 2;
      column.forEach((id, y) => positions.set(id, [STEP.x * x, STEP.y * (first + y)]));
    });
    top += rows + 1;
  }
  return positions;
}

function positionsFor(stations, classes) {
  const onward = withoutFeedback(stations, classes);
  const columns = columnsOf(stations, onward);
  const size = {
    stations: stations.length,
    links: [...onward.values()].flat().length,
    columns: columns.length,
    rows: Math.max(...columns.map((column) => column.length)),
  };
  const small = Object.entries(DAGRE_LIMITS).every(([key, limit]) => size[key] <= limit);
  return small ? layered(stations, onward) : wrapped(columns);
}

export function arranged(model) {
  return place(model, positionsFor(model.stations, model.classes));
}

/** The model with a position for every station. New ones go beneath those that have one. */
export function fullyPlaced(model) {
  const loose = model.stations.filter((station) => !isPlaced(station));
  if (!loose.length) return model;
  const taken = model.stations.filter(isPlaced).map(({ table }) => table.position[1]);
  const top = taken.length ? Math.max(...taken) + STEP.y : 0;
  const positions = positionsFor(loose, model.classes);
  return place(model, new Map([...positions].map(([id, [x, y]]) => [id, [x, y + top]])));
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
