// Renaming and removing stations and classes, wherever the model names them.

import { linkPlaces, linksAt, unlinked } from "./links.js";
import {
  changed,
  classOf,
  entry,
  setSetting,
  stationOf,
  valueAt,
  withEntry,
  withKeyRenamed,
  withTable,
} from "./model.js";

const swap = (old, name) => (each) => (each === old ? name : each);

const becomesPlaces = (table) =>
  Object.keys(table.classes ?? {}).map((name) => ["classes", name, "becomes"]);

function withTargetRenamed(station, place, old, name) {
  if (!linksAt(station.table, place).some(([target]) => target === old)) return station;
  const links = valueAt(station.table, place);
  const renamed = Array.isArray(links)
    ? links.map(swap(old, name))
    : withKeyRenamed(links, old, name);
  const borrowed = station.borrowed?.map(([at, target]) =>
    String(at) === String(place) && target === old ? [at, name] : [at, target],
  );
  return withTable({ ...station, borrowed }, place, renamed);
}

/** The class with a station of its path and its reference renamed or, for undefined, removed. */
function withStop(jobClass, old, name) {
  let result = jobClass;
  const { path, reference } = jobClass.table;
  if (path?.includes(old)) {
    const stops = path.map(swap(old, name)).filter((stop) => stop !== undefined);
    result = withTable(result, ["path"], stops.length ? stops : undefined);
  }
  return reference === old ? withTable(result, ["reference"], name) : result;
}

function renameStation(model, id, name) {
  const old = stationOf(model, id).name;
  const relinked = (station) =>
    linkPlaces(station.table).reduce((each, place) => withTargetRenamed(each, place, old, name), {
      ...station,
      ...(station.id === id && { name }),
      turns: station.turns?.map((names) => names.map(swap(old, name))),
    });
  const classes = model.classes.map((each) => withStop(each, old, name));
  return { ...model, stations: model.stations.map(relinked), classes };
}

function removeStation(model, id) {
  const { name } = stationOf(model, id);
  const cut = (station) =>
    linkPlaces(station.table).reduce((each, place) => unlinked(each, place, name), {
      ...station,
      turns: station.turns?.map((names) => names.filter((each) => each !== name)),
    });
  const stations = model.stations.filter((station) => station.id !== id).map(cut);
  return { ...model, stations, classes: model.classes.map((each) => withStop(each, name)) };
}

function renameClass(model, id, name) {
  const old = classOf(model, id).name;
  const relinked = (station) => {
    const renamed = (each, place) => withTargetRenamed(each, place, old, name);
    return [...becomesPlaces(station.table), ["classes"]].reduce(renamed, station);
  };
  const renamed = changed(model, id, (each) => ({ ...each, name }));
  return { ...renamed, stations: model.stations.map(relinked) };
}

export function withoutClassTable(station, name) {
  const classes = withEntry(station.table.classes, name, undefined);
  return withTable(station, ["classes"], Object.keys(classes).length ? classes : undefined);
}

/** The last class leaves its population, and its keys at each station, to the model. */
function removeClass(model, id) {
  const { name, table } = classOf(model, id);
  const classes = model.classes.filter((each) => each.id !== id);
  const cut = (station) => {
    const rest = becomesPlaces(station.table).reduce((s, at) => unlinked(s, at, name), station);
    const own = classes.length ? {} : withEntry(entry(rest.table.classes, name), "becomes");
    return withoutClassTable({ ...rest, table: { ...rest.table, ...own } }, name);
  };
  const rest = { ...model, classes, stations: model.stations.map(cut) };
  return classes.length ? rest : setSetting(rest, "population", table.population);
}

export const rename = (model, id, name) =>
  (stationOf(model, id) ? renameStation : renameClass)(model, id, name);

export const remove = (model, id) =>
  (stationOf(model, id) ? removeStation : removeClass)(model, id);
