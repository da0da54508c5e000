// The table of measures. With a simulation, a station has three rows.

import { reveal } from "./canvas.js";
import { button, byId, element, setText } from "./dom.js";
import { number, signedPercent } from "./format.js";
import { measuresOf, select, state, subscribe } from "./store.js";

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
const OPTIONAL = { blocked_share: "Blocked", down_share: "Down" };
const NETWORK = "network";
const NOTABLE_DIFFERENCE = 0.05;

const table = byId("table");
let keys = Object.keys(MEASURES);
let groups = new Map();
let shownShape = null;
let order = null; // station ids, as last sorted; rows do not jump about while a slider moves

function heading(text, key) {
  function sort({ target }) {
    const result = state.analysis ?? state.simulation?.result;
    const size = (id) => measuresOf(result, id)?.[key] ?? 0;
    const ids = state.model.stations.map(({ id }) => id);
    order = key && new Map(ids.sort((a, b) => size(b) - size(a)).map((id, rank) => [id, rank]));
    table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
    if (key) target.parentNode.setAttribute("aria-sort", "descending");
    draw();
  }
  return element("th", { scope: "col" }, button(text, sort, { class: "plain", title: key }));
}

function group(id, kinds) {
  const cells = () => keys.map((key) => element("td", { "data-measure": key }));
  const rows = kinds.map((kind) =>
    element("tr", { class: kind }, element("th", { scope: "row" }, kind), cells()),
  );
  const click = () => (id === NETWORK ? select(null) : reveal(id));
  return element("tbody", { click, class: id === NETWORK && NETWORK }, rows);
}

function fill(body, name, computed, simulated, halfWidths) {
  const [first, second, third] = body.rows;
  setText(first.cells[0], name);
  first.cells[0].title = name;
  keys.forEach((key, index) => {
    const [value, estimate, halfWidth] = [computed?.[key], simulated?.[key], halfWidths?.[key]];
    setText(first.cells[index + 1], number(value));
    if (!second) return;
    const interval = estimate === undefined ? "" : `${number(estimate)} ± ${number(halfWidth, 1)}`;
    setText(second.cells[index + 1], interval);
    const difference = state.problem ? NaN : value / estimate - 1;
    setText(third.cells[index + 1], signedPercent(difference));
    const notable =
      Math.abs(difference) > NOTABLE_DIFFERENCE && Math.abs(value - estimate) > halfWidth;
    third.cells[index + 1].classList.toggle("notable", notable);
  });
}

function draw() {
  const { model, analysis } = state;
  const simulation = state.simulation?.result;
  const rank = ({ id }) => order.get(id) ?? order.size;
  const stations = order ? [...model.stations].sort((a, b) => rank(a) - rank(b)) : model.stations;
  const ids = stations.length ? [NETWORK, ...stations.map(({ id }) => id)] : [];
  const kinds = simulation ? ["analysis", "simulation", "difference"] : ["analysis"];
  const sample = measuresOf(analysis ?? simulation, ids[1]) ?? {};
  const wanted = [...Object.keys(MEASURES), ...Object.keys(OPTIONAL).filter((key) => key in sample)];
  if (String(wanted) !== String(keys)) {
    keys = wanted;
    drawHeadings();
  }
  if (shownShape !== String([kinds, ids, keys])) {
    shownShape = String([kinds, ids, keys]);
    groups = new Map(ids.map((id) => [id, group(id, kinds)]));
    table.replaceChildren(table.tHead, ...groups.values());
    markSelection({});
  }
  table.classList.toggle("compared", Boolean(simulation));
  table.classList.toggle("outdated", Boolean(state.problem));
  if (!ids.length) return;
  fill(
    groups.get(NETWORK),
    "Network",
    analysis?.network,
    simulation?.network,
    simulation?.half_width.network,
  );
  for (const { id, name } of stations) {
    const halfWidths = measuresOf(simulation, id, simulation?.half_width);
    fill(groups.get(id), name, measuresOf(analysis, id), measuresOf(simulation, id), halfWidths);
  }
}

function markSelection(changes) {
  table.querySelector(".selected")?.classList.remove("selected");
  const body = groups.get(state.selection?.id);
  body?.classList.add("selected");
  if ("selection" in changes) body?.scrollIntoView({ block: "nearest" });
}

function drawHeadings() {
  const measures = keys.map((key) => heading(MEASURES[key] ?? OPTIONAL[key], key));
  table.tHead = element("thead", {}, element("tr", {}, heading("Station"), measures));
}

export function startTable() {
  drawHeadings();
  subscribe(["model", "analysis", "problem", "simulation"], draw);
  subscribe(["selection"], markSelection);
}
