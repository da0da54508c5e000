// The drawing area: keeps Cytoscape in step with the state, and turns gestures into edits.

import { byId } from "./dom.js";
import { elementsOf } from "./drawing.js";
import { STYLE } from "./drawing_style.js";
import { BOX } from "./layout.js";
import { connect } from "./links.js";
import { addStation, classNamed, newId, place, stationOf } from "./model.js";
import { edit, RESULTS, select, state, subscribe } from "./store.js";

const MARGIN = 56;
const CLOSEST_FIT = 1.35;
const READABLE_ZOOM = 0.7;
const GRID = 4;

export const graph = cytoscape({
  container: byId("canvas"),
  style: STYLE,
  minZoom: 0.02,
  maxZoom: 3,
  autounselectify: true,
  boxSelectionEnabled: false,
});

const handle = byId("handle");
let frame = null;
let dragged = null;

const snapped = ({ x, y }) => [x, y].map((value) => GRID * Math.round(value / GRID));

function positionOf({ id, table }) {
  return id === dragged?.id() ? [dragged.position("x"), dragged.position("y")] : table.position;
}

/** Touch only what differs, since restyling is what takes the time in a large network. */
function draw() {
  cancelAnimationFrame(frame);
  frame = null;
  const elements = elementsOf(state, positionOf);
  const wanted = new Set(elements.map(({ data }) => data.id));
  graph.batch(() => {
    graph
      .elements()
      .filter((item) => !wanted.has(item.id()))
      .remove();
    const fresh = [];
    for (const { data, position, classes } of elements) {
      const item = graph.getElementById(data.id);
      if (item.empty()) {
        fresh.push({ data, position, classes });
        continue;
      }
      const changed = Object.entries(data).filter(([key, value]) => item.data(key) !== value);
      if (changed.length) item.data(Object.fromEntries(changed));
      if (position && (position.x !== item.position("x") || position.y !== item.position("y"))) {
        item.position(position);
      }
    }
    graph.add(fresh);
  });
  placeHandle();
  byId("blocking-key").hidden = !elements.some(({ data }) => data.blocks);
}

function drawSoon() {
  frame ??= requestAnimationFrame(draw);
}

function placeHandle() {
  const node = graph.getElementById(state.selection?.id ?? "");
  handle.hidden = node.empty();
  if (handle.hidden) return;
  const { x, y } = node.renderedPosition();
  handle.style.left = `${x + (BOX.width / 2) * graph.zoom() + 6}px`;
  handle.style.top = `${y}px`;
}

export function fit() {
  draw();
  graph.resize().fit(undefined, MARGIN);
  if (graph.zoom() > CLOSEST_FIT) graph.zoom(CLOSEST_FIT).center();
}

/** Select a station, and bring it into view at a size that can be read. */
export function reveal(id) {
  select({ id });
  draw();
  const node = graph.getElementById(id);
  if (node.empty()) return; // a class
  const { x1, x2, y1, y2 } = node.renderedBoundingBox();
  if (graph.zoom() < READABLE_ZOOM) graph.zoom(1).center(node);
  else if (x1 < 0 || y1 < MARGIN || x2 > graph.width() - MARGIN || y2 > graph.height())
    graph.center(node);
}

function pointOf(event) {
  const { left, top } = graph.container().getBoundingClientRect();
  return { x: event.clientX - left, y: event.clientY - top };
}

/** Connect the selected station to the one at a point of the canvas, or to a new one there. */
function connectTo({ x, y }, kind) {
  const { id } = state.selection;
  const [pan, zoom] = [graph.pan(), graph.zoom()];
  const spot = snapped({ x: (x - pan.x) / zoom, y: (y - pan.y) / zoom });
  const isHit = ({ table: { position } }) =>
    Math.abs(position[0] - spot[0]) < BOX.width / 2 + 12 &&
    Math.abs(position[1] - spot[1]) < BOX.height / 2 + 12;
  const hit = state.model.stations.findLast(isHit);
  const model = hit ? state.model : addStation(state.model, newId(), spot);
  const target = hit ?? model.stations.at(-1);
  const selection = hit ? { id, place: [kind], target: target.name } : { id: target.id };
  edit(connect(model, id, [kind], target.name), { selection });
}

function dragWire(press) {
  const line = byId("wire").firstElementChild;
  const start = pointOf(press);
  const stretch = ({ x, y }) => {
    const ends = { x1: start.x, y1: start.y, x2: x, y2: y };
    Object.entries(ends).forEach(([key, value]) => line.setAttribute(key, value));
  };
  handle.setPointerCapture(press.pointerId);
  handle.onpointermove = (event) => stretch(pointOf(event));
  handle.onpointerup = (event) => {
    const { x, y } = pointOf(event);
    const inside = x > 0 && y > 0 && x < graph.width() && y < graph.height();
    if (inside && state.selection && Math.hypot(x - start.x, y - start.y) > 14) {
      connectTo({ x, y }, event.shiftKey ? "overflow" : "routes");
    }
  };
  handle.onlostpointercapture = () => {
    handle.onpointermove = handle.onpointerup = null;
    stretch(start);
  };
}

export function startCanvas() {
  new ResizeObserver(() => graph.resize()).observe(graph.container());
  subscribe(["model", "selection", ...RESULTS], drawSoon);
  handle.addEventListener("pointerdown", dragWire);
  graph.on("viewport", placeHandle);
  let tapped = [];
  graph.on("tap", ({ target }) => {
    tapped = [tapped[1], target.id?.()];
    if (target === graph) select(null);
    else if (target.isNode()) select({ id: target.id() });
    else {
      const { source, kind, name, jobClass } = target.data();
      if (kind !== "classes") select({ id: source, place: [kind], target: name });
      else select({ id: classNamed(state.model, jobClass)?.id ?? source });
    }
  });
  graph.on("dbltap", ({ target, position }) => {
    // Cytoscape takes any two quick taps for a double one, even on different stations.
    if (tapped[0] !== tapped[1]) return;
    if (target === graph) {
      const id = newId();
      edit(addStation(state.model, id, snapped(position)), { selection: { id } });
    }
    byId("station-name")?.select();
  });
  graph.on("drag", "node", ({ target }) => {
    dragged = target;
    drawSoon();
  });
  graph.on("dragfree", "node", ({ target }) => {
    const id = target.id();
    dragged = null;
    if (!stationOf(state.model, id)) return;
    edit(place(state.model, new Map([[id, snapped(target.position())]])), { selection: { id } });
  });
}
