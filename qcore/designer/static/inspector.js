// The panel that edits the selected station or, with none selected, the network.

import { button, byId, element, setText } from "./dom.js";
import { localMessage } from "./drawing.js";
import { field, keptField, menu, parseNumber, parseText, row, section, SHARE, WHOLE } from "./fields.js";
import { percent } from "./format.js";
import * as link from "./links.js";
import * as models from "./model.js";
import * as names from "./names.js";
import { processForm } from "./process_form.js";
import { edit, editor, selected, state, subscribe } from "./store.js";

const STATION_KEYS = [
  "arrivals",
  "service",
  "failures",
  "capacity",
  "servers",
  "when_full",
  "position",
  ...link.LINK_KINDS,
];
const KEPT_KEYS = ["discipline", "patience", "speeds", "routing", "multiplier", "classes"];
const SETTINGS = ["version", "name", "population", "time"];
const LINK_WORDS = {
  routes: { title: "Routes", add: "Add route", rest: "of finished jobs leave the network" },
  overflow: { title: "Overflow", add: "Add overflow", rest: "of refused jobs are lost" },
  abandon: { title: "Abandon", add: "Add target", rest: "of impatient jobs are lost" },
};
const HELP = [
  ["Add", "Double-click the background"],
  ["Connect", "Select a station, drag its arrow"],
  ["Overflow", "The same, holding Shift"],
  ["Delay", "Type inf for the servers"],
  ["Remove", "Select it, press Delete"],
  ["Look around", "Drag the background, scroll"],
];

const panel = byId("inspector");
const removeButton = (name, click) =>
  button("✕", click, { class: "plain", "aria-label": name, title: name });

export function removeSelection() {
  if (!selected()) return;
  const { id, kind, target } = state.selection;
  if (kind) edit(link.disconnect(state.model, id, [kind], target), { selection: { id } });
  else removeStation(id);
}

function removeStation(id) {
  edit(names.remove(state.model, id), { selection: null });
}

function nameForm({ id, name }) {
  const complaint = element("p", { class: "fault", hidden: true });
  function rename({ target: box }) {
    const station = models.stationOf(state.model, id);
    const wanted = box.value.trim();
    if (!station) return;
    const taken = (models.named(state.model, wanted) ?? station) !== station;
    complaint.hidden = Boolean(wanted) && !taken;
    complaint.textContent = taken
      ? `There is already a station called ${wanted}.`
      : "A station needs a name.";
    if (!complaint.hidden) box.value = station.name;
    else if (wanted !== station.name) {
      for (const option of panel.querySelectorAll("select.targets option:not(:first-child)")) {
        if (option.textContent === station.name) option.textContent = wanted;
      }
      // A route to the station itself has a row under the old name, which must be redrawn.
      const loops = link.LINK_KINDS.some((kind) =>
        Object.hasOwn(station.table[kind] ?? {}, station.name),
      );
      edit(
        names.rename(state.model, id, wanted),
        loops ? { selection: { id } } : { by: box },
      );
    }
  }
  const attributes = {
    id: "station-name",
    "aria-label": "Station name",
    spellcheck: "false",
    autocomplete: "off",
  };
  const box = element("input", { ...attributes, value: name, change: rename });
  const remove = button("Delete", () => removeStation(id));
  return section([], null, null, element("div", { class: "heading" }, box, remove), complaint);
}

function queueForm({ id, table }) {
  const setter = (key) => (value, by) => edit(models.setAt(state.model, id, [key], value), { by });
  const count = (key, options) =>
    field({ label: key, name: key, value: table[key], set: setter(key), scale: WHOLE, ...options });
  const parseServers = (text) => (/^\s*(inf|∞)/i.test(text) ? "infinite" : parseNumber(text));
  const rules = [
    ["drop", "refuse the job"],
    ["block", "block its sender"],
  ];
  return section(
    ["capacity", "servers", "when_full"],
    null,
    null,
    count("servers", { fallback: 1, parse: parseServers }),
    count("capacity", { placeholder: "no limit" }),
    row(
      "when full",
      menu("when full", rules, table.when_full ?? "drop", setter("when_full"), { class: "wide" }),
    ),
  );
}

function failuresForms({ id, table }) {
  const { failures } = table;
  const editable = failures?.constructor === Object && !models.isKept(failures);
  function choose(clock) {
    const slotted = state.model.settings.time === "slotted";
    const period = (mean) => ({ ...(slotted && { type: "geometric" }), mean });
    const periods = editable
      ? models.stationOf(state.model, id).table.failures
      : { up: period(100), repair: period(5) };
    const changed = models.withEntry(periods, "clock", clock === "always" ? clock : undefined);
    edit(models.setAt(state.model, id, ["failures"], clock === "none" ? undefined : changed));
  }
  const clocks = [
    ["none", "none"],
    ["serving", "while serving"],
    ["always", "at any time"],
  ];
  const clock = failures === undefined ? "none" : (failures.clock ?? "serving");
  const head = section(["failures"], "Failures", menu("failures", clocks, clock, choose));
  if (!editable) return [head];
  return [
    head,
    processForm(id, "up", "Up time", "failures"),
    processForm(id, "repair", "Repair", "failures"),
  ];
}

function linksForm({ id, table }, kind) {
  const words = LINK_WORDS[kind];
  const links = link.linksAt(table, [kind]);
  const rows = links.map(([target, value]) => {
    const name = `${kind} to ${target}`;
    const set = (share, by) =>
      edit(link.setShare(state.model, id, [kind], target, share ?? 0), { by });
    const remove = () =>
      edit(link.disconnect(state.model, id, [kind], target), { selection: { id } });
    if (value === undefined) return row(`→ ${target}`, removeButton(`Remove ${name}`, remove));
    return field({
      label: `→ ${target}`,
      name,
      value,
      set,
      scale: SHARE,
      extra: removeButton(`Remove ${name}`, remove),
    });
  });
  const free = state.model.stations.filter(
    ({ name }) => models.entry(table[kind], name) === undefined,
  );
  const add = (targetId) => {
    const target = models.stationOf(state.model, targetId).name;
    edit(link.connect(state.model, id, [kind], target), { selection: { id, kind, target } });
  };
  const choices = [[null, `${words.add}…`], ...free.map((station) => [station.id, station.name])];
  const rest = element("p", { class: "hint", "data-rest": kind });
  return section(
    [kind],
    words.title,
    menu(words.add, choices, null, add, { class: "targets" }),
    rows,
    rest,
  );
}

/** Keys that the file has and a model does not. All that can be done here is to remove them. */
function strayKeys(table, known, remove) {
  const keys = Object.keys(table).filter((key) => !known.includes(key));
  const rows = keys.map((key) =>
    row(
      key,
      removeButton(`Remove ${key}`, () => edit(remove(key))),
    ),
  );
  return rows.length ? [section(keys, "Unknown keys", null, rows)] : [];
}

function stationForms(station) {
  const { id, table } = station;
  const kept = KEPT_KEYS.filter((key) => key in table);
  return [
    nameForm(station),
    processForm(id, "arrivals", "Arrivals"),
    processForm(id, "service", "Service"),
    queueForm(station),
    ...link.LINK_KINDS.map((kind) => linksForm(station, kind)),
    ...failuresForms(station),
    ...kept.map((key) => section([key], null, null, keptField(key, table[key]))),
    ...strayKeys(table, [...STATION_KEYS, ...KEPT_KEYS], (key) => models.setAt(state.model, id, [key], undefined)),
  ];
}

function networkForms() {
  const { settings } = state.model;
  const setter = (key) => (value, by) => edit(models.setSetting(state.model, key, value), { by });
  const setting = (key, options) =>
    field({
      label: key,
      name: `network ${key}`,
      value: settings[key],
      set: setter(key),
      ...options,
    });
  const times = ["continuous", "slotted"].map((time) => [time, time]);
  const help = HELP.flatMap(([what, how]) => [element("dt", {}, what), element("dd", {}, how)]);
  return [
    section(
      SETTINGS,
      "Network",
      null,
      setting("name", { parse: parseText }),
      setting("population", {
        scale: settings.population && WHOLE,
        placeholder: "none: an open network",
      }),
      row(
        "time",
        menu("time", times, settings.time ?? "continuous", setter("time"), { class: "wide" }),
      ),
    ),
    ...strayKeys(settings, SETTINGS, (key) => models.setSetting(state.model, key, undefined)),
    section([], "How to", null, element("dl", { class: "help" }, help)),
  ];
}

function showRemainders() {
  if (!selected()) return;
  for (const hint of panel.querySelectorAll("[data-rest]")) {
    const [{ table }, kind] = [selected(), hint.dataset.rest];
    const rest = link.remainder(table, [kind]);
    hint.hidden = !(rest > 0) || (kind !== "routes" && !table[kind]);
    setText(hint, `${percent(rest)} ${LINK_WORDS[kind].rest}`);
  }
}

/** Put the problem beneath the fields that cause it. It has no key if the load is too high. */
function showProblem() {
  panel.querySelector(".faulty > .fault:last-child")?.remove();
  panel.querySelector(".faulty")?.classList.remove("faulty");
  const { problem } = state;
  const station = selected();
  if (
    !problem?.key ||
    (station ? !problem.stations.includes(station.name) : problem.stations.length)
  )
    return;
  const sections = [...panel.children];
  const home =
    sections.find(({ dataset }) => dataset.keys.split(" ").includes(problem.key)) ?? sections[0];
  home.classList.add("faulty");
  home.append(
    element("p", { class: "fault" }, localMessage(problem).replace(`${problem.key}: `, "")),
  );
}

function control(name) {
  return [...panel.querySelectorAll("[aria-label]")].find((node) => node.ariaLabel === name);
}

function rebuild(changes) {
  const station = selected();
  const focused = panel.contains(document.activeElement) && document.activeElement.ariaLabel;
  document.activeElement.closest("#inspector input")?.blur();
  panel.replaceChildren(...(station ? stationForms(selected()) : networkForms()));
  const { kind, target } = state.selection ?? {};
  const link = kind && "selection" in changes && control(`${kind} to ${target}`);
  // A new link's share is the next thing to type. A clicked one leaves the keys to the canvas.
  if (link && "model" in changes) link.select();
  else if (link) link.scrollIntoView({ block: "nearest" });
  else if (focused) control(focused)?.focus();
  showProblem();
}

export function startInspector() {
  subscribe(["model", "selection"], (changes) => {
    if ("selection" in changes || !panel.contains(editor())) rebuild(changes);
    showRemainders();
  });
  subscribe(["problem"], showProblem);
}
