// The part of the inspector that edits one table of links: routes, overflow, abandon or becomes.

import { element, setText } from "./dom.js";
import { field, iconButton, listRow, menu, row, section, SHARE } from "./fields.js";
import { percent } from "./format.js";
import { connect, disconnect, linksAt, remainder, setShare } from "./links.js";
import { ownerOf, setAt, stationOf, valueAt } from "./model.js";
import { edit, selected, state } from "./store.js";

const WORDS = {
  routes: { title: "Routes", add: "Add route", rest: "of finished jobs leave the network" },
  overflow: { title: "Overflow", add: "Add overflow", rest: "of refused jobs are lost" },
  abandon: { title: "Go on to", add: "Add target", rest: "of impatient jobs are lost" },
  becomes: { title: "Becomes", add: "Add switch", rest: "keep their class" },
};

const prefix = (place) => (place.length > 1 ? `${place[1]} ` : "");
export const linkName = (place, target) => `${prefix(place)}${place.at(-1)} to ${target}`;

function shareRow(id, place, [target, value]) {
  const name = linkName(place, target);
  const remove = () => edit(disconnect(state.model, id, place, target), { selection: { id } });
  const set = (share, by) => {
    if (share !== undefined) edit(setShare(state.model, id, place, target, share), { by });
  };
  const listeners = {
    // The page, not the user, put the cursor in a new link's share: Delete is meant for the link.
    keydown({ key, target: box }) {
      if (key === "Delete" && box.classList.contains("offered")) remove();
    },
    beforeinput: ({ target: box }) => box.classList.remove("offered"),
    pointerdown: ({ target: box }) => box.classList.remove("offered"),
    blur({ target: box }) {
      box.classList.remove("offered");
      const share = valueAt(stationOf(state.model, id)?.table, [...place, target]);
      if (!box.value.trim()) box.value = share ?? "";
    },
  };
  const extra = iconButton("✕", `Remove ${name}`, remove);
  return field({ label: `→ ${target}`, name, value, set, scale: SHARE, extra, listeners });
}

function overflowRule(id, links, inTurn) {
  const names = links.map(([name]) => name);
  const shares = Object.fromEntries(names.map((name) => [name, 1 / names.length]));
  const choose = (list) => edit(setAt(state.model, id, ["overflow"], list ? names : shares));
  const rules = [
    [false, "one, by its share"],
    [true, "each in turn"],
  ];
  return row("try", menu("overflow rule", rules, inTurn, choose, { class: "wide" }));
}

/** `more` are further rows, which go above the links. */
export function linkForm({ id, table }, place, ...more) {
  const kind = place.at(-1);
  const { title, add: addText } = WORDS[kind];
  const links = linksAt(table, place);
  const list = valueAt(table, place);
  const setList = (names) =>
    edit(setAt(state.model, id, place, names.length ? names : undefined), { selection: { id } });
  const rows = links.map((link, index) =>
    Array.isArray(list) ? listRow("backup", list, index, setList) : shareRow(id, place, link),
  );
  const taken = new Set(links.map(([name]) => name));
  const owners = kind === "becomes" ? state.model.classes : state.model.stations;
  const free = owners.filter(({ name }) => !taken.has(name));
  const add = (targetId) => {
    const target = ownerOf(state.model, targetId).name;
    edit(connect(state.model, id, place, target), { selection: { id, place, target } });
  };
  const choices = [[null, `${addText}…`], ...free.map((each) => [each.id, each.name])];
  const attributes = { class: kind !== "becomes" && "targets" };
  return section(
    place.length === 1 ? place : [],
    title,
    menu(prefix(place) + addText, choices, null, add, attributes),
    more,
    kind === "overflow" && links.length > 0 && overflowRule(id, links, Array.isArray(list)),
    rows,
    element("p", { class: "hint", "data-rest": JSON.stringify(place) }),
  );
}

/** Bring up to date what one share changes: the remainder and, at a balancer, the other shares. */
export function showShares(panel) {
  const table = selected()?.table;
  for (const hint of table ? panel.querySelectorAll("[data-rest]") : []) {
    const place = JSON.parse(hint.dataset.rest);
    const rest = remainder(table, place);
    // With classes, some may have routes or paths of their own.
    const usual = String(place) === "routes" && !state.model.classes.length;
    hint.hidden = !(rest > 0) || !(usual || valueAt(table, place));
    setText(hint, `${percent(rest)} ${WORDS[place.at(-1)].rest}`);
    const shares = linksAt(table, place);
    hint.parentNode.querySelectorAll(".field > input:not([type])").forEach((box, index) => {
      const share = shares[index]?.[1];
      if (box === document.activeElement || typeof share !== "number") return;
      box.value = share;
      box.nextElementSibling.value = share * box.nextElementSibling.max;
    });
  }
}
