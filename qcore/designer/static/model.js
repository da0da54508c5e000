// Edits of a model, {settings, stations, classes}, whose lists hold {id, name, table}. Each returns
// a new model that shares what did not change. Tables are those of a model file; an id outlives a
// renaming. A `place` is the list of keys that leads from a table to a value.

let lastId = 0;

export const newId = () => `s${++lastId}`;
export const stationOf = (model, id) => model.stations.find((station) => station.id === id);
export const classOf = (model, id) => model.classes.find((each) => each.id === id);
export const ownerOf = (model, id) => stationOf(model, id) ?? classOf(model, id);
export const named = (model, name) => model.stations.find((station) => station.name === name);
export const classNamed = (model, name) => model.classes.find((each) => each.name === name);

/** Whether this stands for a value that stays on the server, such as a matrix. */
export const isKept = (value) => typeof value?.kept === "string";
export const isTable = (value) =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !isKept(value);

/** A table's own entry; a station may well be called "constructor". */
export const entry = (table, key) => (Object.hasOwn(table ?? {}, key) ? table[key] : undefined);
export const valueAt = (table, place) => place.reduce(entry, table);

/** The table with one entry set or, for undefined, removed. */
export function withEntry(table, key, value) {
  const copy = { ...table, [key]: value };
  if (value === undefined) delete copy[key];
  return copy;
}

/** The same at any depth. */
export function withValue(table, [key, ...rest], value) {
  return withEntry(table, key, rest.length ? withValue(entry(table, key), rest, value) : value);
}

export function withKeyRenamed(table, from, to, convert = (value) => value) {
  const entries = Object.entries(table);
  return Object.fromEntries(entries.map(([k, v]) => (k === from ? [to, convert(v)] : [k, v])));
}

/** The model with a change to the station or the class that has this id. */
export function changed(model, id, change) {
  const group = stationOf(model, id) ? "stations" : "classes";
  return { ...model, [group]: model[group].map((each) => (each.id === id ? change(each) : each)) };
}

export const withTable = (owner, place, value) => ({
  ...owner,
  table: withValue(owner.table, place, value),
});

export const setAt = (model, id, place, value) =>
  changed(model, id, (owner) => withTable(owner, place, value));

export function setSetting(model, key, value) {
  return { ...model, settings: withEntry(model.settings, key, value) };
}

/** Move stations to a Map of [x, y] by id. */
export function place(model, positions) {
  const moved = (station) => {
    const position = positions.get(station.id)?.map(Math.round);
    return position ? withTable(station, ["position"], position) : station;
  };
  return { ...model, stations: model.stations.map(moved) };
}

export function unusedName(owners, stem) {
  const taken = new Set(owners.map(({ name }) => name));
  for (let count = owners.length + 1; ; count++) {
    if (!taken.has(stem + count)) return stem + count;
  }
}

/** A plain process of this rate, of a kind that the model's time allows. */
export const plainProcess = ({ settings }, rate) =>
  settings.time === "slotted" ? { type: "geometric", rate: rate / 2 } : { rate };

/** The first station of an open network gets arrivals, so that there is an answer at once. */
export function addStation(model, id, position) {
  const { stations, classes, settings } = model;
  const first = !stations.length && !classes.length && settings.population === undefined;
  const table = {
    ...(first && { arrivals: plainProcess(model, 1) }),
    service: plainProcess(model, 1.5),
  };
  const station = { id, name: unusedName(stations, "q"), table };
  return place({ ...model, stations: [...stations, station] }, new Map([[id, position]]));
}

/** The first class takes over the model's arrivals or population, which must then have one. */
export function addClass(model, id) {
  const name = unusedName(model.classes, "c");
  if (model.classes.length)
    return { ...model, classes: [...model.classes, { id, name, table: {} }] };
  const moved = (station) =>
    station.table.arrivals === undefined
      ? station
      : withTable(
          withTable(station, ["arrivals"]),
          ["classes", name, "arrivals"],
          station.table.arrivals,
        );
  const table = withEntry({}, "population", model.settings.population);
  const rest = setSetting(model, "population", undefined);
  return { ...rest, stations: model.stations.map(moved), classes: [{ id, name, table }] };
}

/** The model as the solvers see it: moving a station does not change this. */
export function substance({ settings, stations, classes }) {
  const bare = ({ name, table, turns }) => ({
    name,
    table: withEntry(table, "position", undefined),
    turns,
  });
  return { settings, stations: stations.map(bare), classes: classes.map(bare) };
}

/** For each group, the present name of what was renamed since `before`, or null if it is gone. */
export function successors(before, model) {
  const of = (group) => {
    const names = new Map(model[group].map(({ id, name }) => [id, name]));
    const pairs = before[group].map(({ id, name }) => [name, names.get(id) ?? null]);
    return Object.fromEntries(pairs.filter(([old, name]) => old !== name));
  };
  return { stations: of("stations"), classes: of("classes") };
}
