// Rows that edit one key of a station's or a class's table, and the heading that names it.

import { button, element } from "./dom.js";
import { field, iconButton, keptField, menu, row, section } from "./fields.js";
import { linkPlaces, linksAt } from "./links.js";
import { classNamed, isKept, named, ownerOf, setAt, stationOf } from "./model.js";
import { remove, rename } from "./names.js";
import { edit, endGesture, state } from "./store.js";

export function keyField({ id, table }, key, options) {
  if (isKept(table[key]) && options.keeps) return keptField(key, table[key]);
  const set = (value, by) => edit(setAt(state.model, id, [key], value), { by });
  return field({ label: key, name: key, value: table[key], set, ...options });
}

/**
 * The first choice is the default. It is written only if the file had the key, whose line may have
 * a comment. `then` adjusts the changed model.
 */
export function keyMenu({ id, table }, key, choices, then = (model) => model) {
  const [[usual]] = choices;
  const label = key.replace("_", " ");
  function choose(value) {
    const written = usual !== null && key in (ownerOf(state.file.source.model, id)?.table ?? {});
    edit(then(setAt(state.model, id, [key], value === usual && !written ? undefined : value)));
  }
  return row(label, menu(label, choices, table[key] ?? usual, choose, { class: "wide" }));
}

/** Keys that the file has and a model does not. All that can be done here is to remove them. */
export function strayKeys(table, known, without) {
  const keys = Object.keys(table).filter((key) => !known.includes(key));
  const rows = keys.map((key) =>
    row(
      key,
      iconButton("✕", `Remove ${key}`, () => edit(without(key))),
    ),
  );
  return rows.length > 0 && section(keys, "Unknown keys", null, rows);
}

export const removeOwner = (id) => edit(remove(state.model, id), { selection: null });

export function nameForm({ id, name }) {
  const kind = stationOf(state.model, id) ? "station" : "class";
  const complaint = element("p", { class: "fault", hidden: true });
  let taken = name; // a box that loses focus reports its change again, perhaps after an undo
  function change({ target: box }) {
    const owner = ownerOf(state.model, id);
    const wanted = box.value.trim();
    if (!owner || box.value === taken) return;
    const holder = (kind === "station" ? named : classNamed)(state.model, wanted) ?? owner;
    complaint.hidden = Boolean(wanted) && holder === owner;
    complaint.textContent = wanted
      ? `There is already a ${kind} called ${wanted}.`
      : `A ${kind} needs a name.`;
    taken = box.value = complaint.hidden ? wanted : owner.name;
    if (taken === owner.name) return;
    // The panel is not redrawn, which would swallow the click that ended the typing.
    const options = kind === "station" && "select.targets option:not(:first-child)";
    for (const option of options ? box.closest("aside").querySelectorAll(options) : []) {
      if (option.textContent === owner.name) option.textContent = wanted;
    }
    // But a link to the station itself has a row under the old name.
    const isLoop = (place) => linksAt(owner.table, place).some(([target]) => target === owner.name);
    const loops = linkPlaces(owner.table).some(isLoop);
    edit(rename(state.model, id, wanted), loops ? { selection: { id } } : { by: box });
    endGesture();
  }
  const box = element("input", {
    id: `${kind}-name`,
    class: "name",
    "aria-label": kind === "station" ? "Station name" : "Class name",
    spellcheck: "false",
    autocomplete: "off",
    value: name,
    change,
  });
  const heading = element(
    "div",
    { class: "heading" },
    box,
    button("Delete", () => removeOwner(id)),
  );
  return section([], null, null, heading, complaint);
}
