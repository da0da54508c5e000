// Edits of a model, {settings, stations: [{id, name, table}]}. Each returns a new model that shares
// what did not change. Tables are those of a model file; an id outlives a renaming.

export const LINK_KINDS = ["routes", "overflow"];
let lastId = 0;

export const newId = () => `s${++lastId}`;
export const stationOf = (model, id) => model.stations.find((station) => station.id === id);
export const named = (model, name) => model.stations.find((station) => station.name === name);
export const linksOf = (table, kind) => Object.entries(table[kind] ?? {});

/** Whether this stands for a value that stays on the server, such as a matrix. */
export const isKept = (value) => typeof value?.kept === "string";

/** A table's own entry; a station may well be called "constructor". */
export const entry = (table, key) => (Object.hasOwn(table ?? {}, key) ? table[key] : undefined);

/** The table with one entry set or, for undefined, removed. */
export function withEntry(table, key, value) {
  const copy = { ...table, [key]: value };
  if (value === undefined) delete copy[key];
  return copy;
}

export function withKeyRenamed(table, from, to, convert = (value) => value) {
  const entries = Object.entries(table);
  return Object.fromEntries(entries.map(([k, v]) => (k === from ? [to, convert(v)] : [k, v])));
}

function mapped(model, change) {
  return { ...model, stations: model.stations.map(change) };
}

export function setSetting(model, key, value) {
  return { ...model, settings: withEntry(model.settings, key, value) };
}

export function setKey(model, id, key, value) {
  return mapped(model, (s) => (s.id === id ? { ...s, table: withEntry(s.table, key, value) } : s));
}

/** Move stations to a Map of [x, y] by id. */
export function place(model, positions) {
  return mapped(model, (s) => {
    const position = positions.get(s.id)?.map(Math.round);
    return position ? { ...s, table: { ...s.table, position } } : s;
  });
}

function unusedName(model) {
  for (let count = model.stations.length + 1; ; count++) {
    if (!named(model, `q${count}`)) return `q${count}`;
  }
}

/** The first station of an open network gets arrivals, so that there is an answer at once. */
export function addStation(model, id, position) {
  const slotted = model.settings.time === "slotted";
  const process = (rate) => (slotted ? { type: "geometric", rate: rate / 2 } : { rate });
  const first = !model.stations.length && model.settings.population === undefined;
  const table = { ...(first && { arrivals: process(1) }), service: process(1.5) };
  const stations = [...model.stations, { id, name: unusedName(model), table }];
  return place({ ...model, stations }, new Map([[id, position]]));
}

function withLinks(table, kind, links) {
  return withEntry(table, kind, Object.keys(links).length ? links : undefined);
}

/** Change every table of routes or overflow that names the target. */
function relinked(model, target, change) {
  return mapped(model, (station) => {
    let { table } = station;
    for (const kind of LINK_KINDS) {
      if (entry(table[kind], target) !== undefined) {
        table = withLinks(table, kind, change(table[kind]));
      }
    }
    return table === station.table ? station : { ...station, table };
  });
}

export function removeStation(model, id) {
  const { name } = stationOf(model, id);
  const rest = { ...model, stations: model.stations.filter((station) => station.id !== id) };
  return relinked(rest, name, (links) => withEntry(links, name, undefined));
}

export function renameStation(model, id, name) {
  const old = stationOf(model, id).name;
  const renamed = mapped(model, (station) => (station.id === id ? { ...station, name } : station));
  return relinked(renamed, old, (links) => withKeyRenamed(links, old, name));
}

export function setLink(model, id, kind, target, share) {
  const changed = (table) => withLinks(table, kind, withEntry(table[kind], target, share));
  return mapped(model, (s) => (s.id === id ? { ...s, table: changed(s.table) } : s));
}

const tidy = (share) => Number(share.toFixed(12));

/** The share that no link of this kind takes, or NaN while one is not a number. */
export function remainder(table, kind) {
  const rest = linksOf(table, kind).reduce((left, [, share]) => left - share, 1);
  return Math.abs(rest) < 1e-9 ? 0 : tidy(rest);
}

/** A new link takes the remainder; if there is none, the others make room for an equal share. */
export function connect(model, id, kind, target) {
  const { table } = stationOf(model, id);
  if (entry(table[kind], target) !== undefined) return model;
  const links = linksOf(table, kind);
  const rest = remainder(table, kind);
  if (rest !== 0) return setLink(model, id, kind, target, rest > 0 ? rest : 0);
  const share = 1 / (links.length + 1);
  const shrunk = links.map(([name, old]) => [name, tidy(old * (1 - share))]);
  return setKey(model, id, kind, Object.fromEntries([...shrunk, [target, tidy(share)]]));
}

/** The model as the solvers see it: moving a station does not change this. */
export function substance({ settings, stations }) {
  const bare = ({ name, table }) => ({ name, table: withEntry(table, "position", undefined) });
  return { settings, stations: stations.map(bare) };
}
