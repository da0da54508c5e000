// The table of measures. With a simulation, each of its entries has three rows.

import { reveal } from "./canvas.js";
import { button, byId, element, setText } from "./dom.js";
import { margin, number, signedPercent } from "./format.js";
import { editor, measuresOf, RESULTS, select, state, subscribe } from "./store.js";

const MEASURES = {
  arrival_rate: "Arrival rate",
  throughput: "Throughput",
  loss_probability: "Loss",
  utilization: "Utilization",
  mean_jobs: "Mean jobs",
  var_jobs: "Var. of jobs",
  mean_wait: "Mean wait",
  mean_response: "Response",
};
// These get a column where the results have them.
const OPTIONAL = { blocked_share: "Blocked", down_share: "Down", abandon_probability: "Abandon" };
const WITH_MARGIN = ["throughput", "loss_probability", "mean_jobs", "mean_wait", "mean_response"];
const NOTABLE_DIFFERENCE = 0.05;
const FEW_CLASSES = 6; // more go below the stations

const table = byId("table");
let keys = [];
let groups = new Map();
let shownShape = null;
let shownIds = null;
let sortKey = null;
let ranks = new Map(); // by id, as last sorted

function heading(text, key) {
  function sort() {
    sortKey = key;
    draw();
  }
  const attributes = { scope: "col", "data-measure": key };
  return element("th", attributes, button(text, sort, { class: "plain", title: key }));
}

function group({ station, jobClass }, kinds) {
  const cells = () => keys.map((key) => element("td", { "data-measure": key }));
  const rows = kinds.map((kind) =>
    element("tr", { class: kind }, element("th", { scope: "row" }, kind), cells()),
  );
  const owner = station ?? jobClass;
  const click = () => (owner ? reveal(owner) : select(null));
  const style = jobClass ? (station ? "visit" : "class") : !station && "network";
  return element("tbody", { click, class: style }, rows);
}

function fill(body, entry, analysis, simulation) {
  const [first, second, third] = body.rows;
  const [computed, low, high] = [analysis, analysis?.low, analysis?.high].map((part) =>
    measuresOf(analysis, entry, part ?? null),
  );
  const simulated = measuresOf(simulation, entry);
  const halfWidths = measuresOf(simulation, entry, simulation?.half_width);
  setText(first.cells[0], entry.name);
  first.cells[0].title = entry.name;
  keys.forEach((key, index) => {
    const [value, estimate, halfWidth] = [computed?.[key], simulated?.[key], halfWidths?.[key]];
    const cell = first.cells[index + 1];
    const doubt = WITH_MARGIN.includes(key) && margin(value, low?.[key], high?.[key]);
    setText(cell, number(value));
    if (doubt || cell.dataset.margin) {
      cell.dataset.margin = doubt || "";
      cell.title = doubt ? `${number(low[key])} to ${number(high[key])}` : "";
    }
    if (!second) return;
    const interval = estimate === undefined ? "" : `${number(estimate)} ± ${number(halfWidth, 1)}`;
    setText(second.cells[index + 1], interval);
    if (!third) return;
    const difference = value / estimate - 1;
    setText(third.cells[index + 1], signedPercent(difference));
    const notable =
      Math.abs(difference) > NOTABLE_DIFFERENCE && Math.abs(value - estimate) > halfWidth;
    third.cells[index + 1].classList.toggle("notable", notable);
  });
}

/** Rows do not jump about while a slider is held; the arrow shows only over sorted ones. */
function sorted(result, ...lists) {
  const size = (entry) => measuresOf(result, entry)?.[sortKey] ?? 0;
  const rank = ({ id }) => ranks.get(id) ?? ranks.size;
  if (sortKey && result && editor()?.type !== "range") {
    const order = lists.flat().sort((a, b) => size(b) - size(a));
    ranks = new Map(order.map(({ id }, index) => [id, index]));
  }
  if (sortKey) lists.forEach((list) => list.sort((a, b) => rank(a) - rank(b)));
  const falls = (list) => list.every((entry, i) => !i || size(entry) <= size(list[i - 1]));
  for (const cell of table.tHead.rows[0].cells) {
    const marked = sortKey && result && cell.dataset.measure === sortKey && lists.every(falls);
    cell.ariaSort = marked ? "descending" : null;
  }
  return lists;
}

/** The network, its classes and its stations. A selected one unfolds its measures by class. */
function entries(result) {
  const { model, selection } = state;
  if (!model.stations.length) return [];
  const [stations, classes] = sorted(
    result,
    model.stations.map(({ id, name }) => ({ id, name, station: id })),
    model.classes.map(({ id, name }) => ({ id, name, jobClass: id })),
  );
  const chosen = classes.filter(({ id }) => id === selection?.id);
  const unfolded = stations.flatMap((entry) => [
    entry,
    ...(entry.id === selection?.id ? classes : chosen)
      .map((each) => ({ ...each, id: entry.id + each.id, station: entry.id }))
      .filter((visit) => measuresOf(result, visit)),
  ]);
  const rest = classes.length > FEW_CLASSES ? [unfolded, classes] : [classes, unfolded];
  return [{ id: "network", name: "Network" }, ...rest.flat()];
}

function draw() {
  const simulation = state.simulation?.result;
  // A simulation is always of the present model, so no earlier analysis may stand beside it.
  const analysis = simulation && state.stale ? null : state.analysis;
  const result = analysis ?? simulation;
  const sample = Object.values(result?.stations ?? {})[0] ?? {};
  const kinds = [
    "analysis",
    simulation && "simulation",
    simulation && !state.problem && "difference",
  ];
  keys = [...Object.keys(MEASURES), ...Object.keys(OPTIONAL).filter((key) => key in sample)];
  if (shownShape !== String([kinds, keys])) {
    [shownShape, shownIds, groups] = [String([kinds, keys]), null, new Map()];
    const measures = keys.map((key) => heading(MEASURES[key] ?? OPTIONAL[key], key));
    table.tHead = element("thead", {}, element("tr", {}, heading("Station"), measures));
  }
  const shown = entries(result);
  const ids = String(shown.map(({ id }) => id));
  if (shownIds !== ids) {
    const bodyOf = (entry) => groups.get(entry.id) ?? group(entry, kinds.filter(Boolean));
    [shownIds, groups] = [ids, new Map(shown.map((entry) => [entry.id, bodyOf(entry)]))];
    [...table.tBodies].forEach((body) => body.remove());
    table.append(...groups.values());
  }
  table.classList.toggle("outdated", state.stale);
  for (const entry of shown) fill(groups.get(entry.id), entry, analysis, simulation);
  markSelection();
}

function markSelection() {
  table.querySelector(".selected")?.classList.remove("selected");
  groups.get(state.selection?.id)?.classList.add("selected");
}

export function startTable() {
  subscribe(["model", ...RESULTS], draw);
  subscribe(["selection"], () => {
    if (state.model.classes.length) draw();
    else markSelection();
    groups.get(state.selection?.id)?.scrollIntoView({ block: "nearest" });
  });
  byId("inspector").addEventListener("change", () => sortKey && draw());
}
