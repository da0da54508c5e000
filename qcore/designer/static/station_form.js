// The inspector's sections for a station. Rare keys are folded away until they are used.

import { button } from "./dom.js";
import { fold, hint, menu, parseList, parseNumber, row, section, WHOLE } from "./fields.js";
import { keyField, keyMenu, nameForm, strayKeys } from "./key_rows.js";
import { linkForm } from "./link_form.js";
import { evened, linkPlaces, linksAt } from "./links.js";
import { changed, classNamed, entry, isTable, setAt, stationOf, withEntry } from "./model.js";
import { withoutClassTable } from "./names.js";
import { processForm } from "./process_form.js";
import { edit, state } from "./store.js";

const QUEUE_KEYS = ["capacity", "servers", "when_full"];
const PACE_KEYS = ["discipline", "speeds", "multiplier"];
const KEYS = [
  ...["arrivals", "service", "routes", "routing", "overflow", "failures", "patience", "abandon"],
  ...[...QUEUE_KEYS, ...PACE_KEYS, "classes", "position"],
];
const CLASS_KEYS = ["arrivals", "service", "patience", "becomes", "routes"];
const FEW_CLASSES = 6; // with more, a station lists only those that have keys there
const NONE = [undefined, "none"];
const INHERITED = [undefined, "as the station"];
const ARRIVALS = { before: [NONE, ["saturated", "saturated"]] };
const DISCIPLINES = [
  ["fcfs", "first come, first served"],
  ["lcfs", "last come, first served"],
  ["ps", "processor sharing"],
  ["priority", "priority"],
  ["preemptive", "preemptive priority"],
];
const ROUTINGS = ["random", "round-robin", "shortest-queue", "power-of-two"].map((r) => [r, r]);

function queueForm(station) {
  const parse = (text) => (/^\s*(inf|∞)/i.test(text) ? "infinite" : parseNumber(text));
  return section(
    QUEUE_KEYS,
    null,
    null,
    keyField(station, "servers", { scale: WHOLE, fallback: 1, parse }),
    keyField(station, "capacity", { scale: WHOLE, placeholder: "no limit" }),
    keyMenu(station, "when_full", [
      ["drop", "refuse the job"],
      ["block", "block its sender"],
    ]),
  );
}

function routesForm(station) {
  const { id, table } = station;
  const forks = (place) => place.at(-1) === "routes" && linksAt(table, place).length > 1;
  const choosing = "routing" in table || linkPlaces(table).some(forks);
  const rule = keyMenu(station, "routing", ROUTINGS, (model) => changed(model, id, evened));
  const form = linkForm(station, ["routes"], choosing && rule);
  form.dataset.keys += " routing";
  return form;
}

function failuresFold({ id, table: { failures } }) {
  function choose(clock) {
    const slotted = state.model.settings.time === "slotted";
    const period = (mean) => ({ ...(slotted && { type: "geometric" }), mean });
    const periods = isTable(failures)
      ? stationOf(state.model, id).table.failures
      : { up: period(100), repair: period(5) };
    const table = withEntry(periods, "clock", clock === "always" ? clock : undefined);
    edit(setAt(state.model, id, ["failures"], clock === "none" ? undefined : table));
  }
  const clocks = [
    ["none", "never"],
    ["serving", "while serving"],
    ["always", "at any time"],
  ];
  const clock = failures === undefined ? "none" : (failures.clock ?? "serving");
  return fold(
    "Failures",
    failures !== undefined,
    section(["failures"], "A server fails", menu("failures", clocks, clock, choose)),
    isTable(failures) && processForm(id, ["failures", "up"], "Up time"),
    isTable(failures) && processForm(id, ["failures", "repair"], "Repair"),
  );
}

function patienceFold(station) {
  const { id, table } = station;
  const impatient = [table, ...Object.values(table.classes ?? {})].some((own) => own.patience);
  return fold(
    "Patience",
    "patience" in table || "abandon" in table,
    processForm(id, ["patience"], "Jobs wait for", { before: [[undefined, "ever"]] }),
    (impatient || "abandon" in table) && linkForm(station, ["abandon"]),
  );
}

function paceFold(station, wanted) {
  const parse = (text) => (text.trim() ? parseList(text) : undefined);
  const placeholder = "with 1, 2, … jobs present";
  const rows = [
    wanted("discipline") && keyMenu(station, "discipline", DISCIPLINES),
    wanted("speeds") && keyField(station, "speeds", { parse, placeholder, keeps: true }),
    keyField(station, "multiplier", { placeholder: "jobs out for each one in" }),
  ];
  const used = PACE_KEYS.some((key) => key in station.table);
  return fold("Discipline, speeds, multiplier", used, section(PACE_KEYS, null, null, rows));
}

function classRoutes(station, name, { routes }, onPath) {
  const place = ["classes", name, "routes"];
  if (onPath && !routes) return section([], null, null, hint("Its path says where it goes next."));
  const rules = [
    [false, "as the station"],
    [true, "its own"],
  ];
  const choose = (own) => edit(setAt(state.model, station.id, place, own ? {} : undefined));
  const rule = (style) => menu(`${name} routes`, rules, Boolean(routes), choose, style);
  if (!routes) return section([], "Routes", rule());
  return linkForm(station, place, row("follows", rule({ class: "wide" })));
}

function classFold(station, name, wanted) {
  const { id, table } = station;
  const own = entry(table.classes, name) ?? {};
  const { path, population } = classNamed(state.model, name)?.table ?? {};
  const at = (key) => ["classes", name, key];
  const process = (key, title, words) => processForm(id, at(key), title, words);
  const inherits = { before: [INHERITED] };
  const clear = () => edit(changed(state.model, id, (each) => withoutClassTable(each, name)));
  const used = Object.keys(own).length > 0;
  const details = fold(
    `Class ${name}`,
    used && Object.keys(table.classes).length <= FEW_CLASSES,
    (own.arrivals || !(path || population)) && process("arrivals", "Arrivals", ARRIVALS),
    (own.service || wanted("times")) && process("service", "Service", inherits),
    (own.patience || wanted("times")) && process("patience", "Patience", inherits),
    (own.becomes || state.model.classes.length > 1) && linkForm(station, at("becomes")),
    classRoutes(station, name, own, path?.includes(station.name)),
    strayKeys(own, CLASS_KEYS, (key) => setAt(state.model, id, at(key), undefined)),
    !classNamed(state.model, name) && section([], "No such class", button("Remove", clear)),
  );
  details.dataset.jobClass = name;
  return details;
}

function classFolds(station, wanted) {
  const all = state.model.classes.map(({ name }) => name);
  const listed = new Set([
    ...(all.length <= FEW_CLASSES ? all : []),
    ...Object.keys(station.table.classes ?? {}),
  ]);
  const others = all.filter((name) => !listed.has(name)).map((name) => [name, name]);
  const add = (name) => edit(setAt(state.model, station.id, ["classes", name], {}));
  const adder = menu("Add keys for a class", [[null, "Add keys for…"], ...others], null, add);
  return [
    ...[...listed].map((name) => classFold(station, name, wanted)),
    others.length > 0 && section([], "Other classes", adder),
  ];
}

export function stationForms(station) {
  const { id, table } = station;
  const hasClasses = state.model.classes.length > 0;
  // An instant station has no use for most keys; those that it has must stay within reach.
  const wanted = (...keys) => table.service !== "instant" || keys.some((key) => key in table);
  const after = [["instant", "instant"], ...(hasClasses ? [[undefined, "by class"]] : [])];
  return [
    nameForm(station),
    (!hasClasses || "arrivals" in table) && processForm(id, ["arrivals"], "Arrivals", ARRIVALS),
    processForm(id, ["service"], "Service", { after }),
    wanted(...QUEUE_KEYS) && queueForm(station),
    routesForm(station),
    wanted("overflow") && linkForm(station, ["overflow"]),
    paceFold(station, wanted),
    wanted("patience", "abandon") && patienceFold(station),
    wanted("failures") && failuresFold(station),
    ...classFolds(station, wanted),
    strayKeys(table, KEYS, (key) => setAt(state.model, id, [key], undefined)),
  ];
}
