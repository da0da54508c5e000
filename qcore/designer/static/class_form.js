// The inspector's sections for a class.

import { hint, listRow, menu, section, WHOLE } from "./fields.js";
import { keyField, keyMenu, nameForm, strayKeys } from "./key_rows.js";
import { setAt } from "./model.js";
import { processForm } from "./process_form.js";
import { edit, state } from "./store.js";

const KEYS = ["priority", "population", "reference", "arrivals", "path"];
const MOST_STOPS = 200;

const choicesOf = (names) => [...new Set(names)].map((name) => [name, name]);

function pathForm({ id, table: { path = [] } }, stations) {
  const set = (names) => edit(setAt(state.model, id, ["path"], names.length ? names : undefined));
  const add = (name) => set([...path, name]);
  return section(
    ["path"],
    "Path",
    menu("Add stop", [[null, "Add stop…"], ...choicesOf(stations)], null, add),
    path.slice(0, MOST_STOPS).map((_, index) => listRow("stop", path, index, set)),
    path.length > MOST_STOPS && hint(`and ${path.length - MOST_STOPS} more`),
    !path.length && hint("Without one, select a station to give this class arrivals or routes."),
  );
}

export function classForms(jobClass) {
  const { id, table } = jobClass;
  const stations = state.model.stations.map(({ name }) => name);
  const references = [[null, "its first station"], ...choicesOf(table.path ?? stations)];
  const scale = table.population && WHOLE;
  const none = { before: [[undefined, "none"]] };
  return [
    nameForm(jobClass),
    section(
      ["priority", "population", "reference"],
      null,
      null,
      keyField(jobClass, "priority", { placeholder: "0; higher goes first" }),
      keyField(jobClass, "population", { scale, placeholder: "none: an open class" }),
      keyMenu(jobClass, "reference", references),
    ),
    pathForm(jobClass, stations),
    (table.path || table.arrivals) && processForm(id, ["arrivals"], "Arrivals", none),
    strayKeys(table, KEYS, (key) => setAt(state.model, id, [key], undefined)),
  ];
}

/** Only a closed class has a reference, and typing its population does not redraw the panel. */
export function showReference(panel, { table }) {
  const row = panel.querySelector("[aria-label=reference]").parentNode;
  row.hidden = !("population" in table || "reference" in table);
}
