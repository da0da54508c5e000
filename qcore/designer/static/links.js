// The links between stations: tables of shares, lists of backups, and the hops of paths.
// A station's `borrowed` lists the links, as [place, target], for which the others made room.

import { changed, entry, stationOf, valueAt, withEntry, withTable } from "./model.js";

export const LINK_KINDS = ["routes", "overflow", "abandon"];

const tidy = (share) => Number(share.toFixed(12));
const total = (pairs) => pairs.reduce((sum, [, share]) => sum + share, 0);
const isAt = (place) => (mark) => String(mark[0]) === String(place);

/** [target, share] for each link at a place. Backups, which are tried in turn, have no share. */
export function linksAt(table, place) {
  const links = valueAt(table, place) ?? {};
  return Array.isArray(links) ? links.map((name) => [name]) : Object.entries(links);
}

/** The places in a station's table that name other stations. */
export const linkPlaces = (table) => [
  ...LINK_KINDS.map((kind) => [kind]),
  ...Object.keys(table.classes ?? {}).map((name) => ["classes", name, "routes"]),
];

/** The share that no link takes, or NaN while one is not a number. */
export function remainder(table, place) {
  const rest = linksAt(table, place).reduce((left, [, share]) => left - share, 1);
  return Math.abs(rest) < 1e-9 ? 0 : tidy(rest);
}

/** Every link of the model, as {from, to, kind, share}, with `jobClass` if it is one class's. */
export function allLinks(model) {
  const byName = new Map(model.stations.map((station) => [station.name, station]));
  const own = model.stations.flatMap((from) =>
    linkPlaces(from.table).flatMap((place) =>
      linksAt(from.table, place).map(([name, share], rank) => {
        const [kind, jobClass] = place;
        return { from, to: byName.get(name), kind, share, rank, jobClass };
      }),
    ),
  );
  const hops = model.classes.flatMap(({ name, table: { path = [], population } }) => {
    const stops = (population === undefined ? path : [...path, path[0]]).map((n) => byName.get(n));
    return stops.slice(1).map((to, i) => ({ from: stops[i], to, kind: "classes", jobClass: name }));
  });
  return [...own, ...hops].filter(({ from, to }) => from && to);
}

/** The ids of the stations at which jobs of the model's classes can leave the network. */
export function exitsOfClasses({ stations, classes }) {
  const byName = new Map(stations.map((station) => [station.name, station]));
  const open = classes.filter(({ table }) => table.population === undefined);
  const exits = new Set(open.map(({ table }) => byName.get(table.path?.at(-1))?.id));
  const routed = new Set(open.filter(({ table }) => !table.path).map(({ name }) => name));
  const seen = new Map(stations.map(({ name }) => [name, new Set()]));
  const visits = [];
  function visit(name, jobClass) {
    if (!routed.has(jobClass) || seen.get(name)?.has(jobClass) !== false) return;
    seen.get(name).add(jobClass);
    visits.push([byName.get(name), jobClass]);
  }
  for (const { name, table } of stations) {
    for (const [jobClass, own] of linksAt(table, ["classes"]))
      if (own.arrivals) visit(name, jobClass);
  }
  for (const [{ id, table }, jobClass] of visits) {
    const follow = (place, as) => linksAt(table, place).forEach(([name]) => visit(name, as));
    follow(["overflow"], jobClass);
    follow(["abandon"], jobClass);
    const becomes = ["classes", jobClass, "becomes"];
    const afterwards = linksAt(table, becomes).map(([name]) => name);
    if (remainder(table, becomes) > 0) afterwards.push(jobClass);
    for (const name of afterwards.filter((each) => routed.has(each))) {
      const own = ["classes", name, "routes"];
      const place = valueAt(table, own) ? own : ["routes"];
      if (remainder(table, place) > 0) exits.add(id);
      follow(place, name);
    }
  }
  return exits;
}

// Without routes of its own a class would follow the station's, so its empty table stays.
function withLinks(station, place, links) {
  const stays = Object.keys(links).length || (place.length > 1 && place.at(-1) === "routes");
  return withTable(station, place, stays ? links : undefined);
}

const needsEqualShares = ({ table }, place) =>
  place.at(-1) === "routes" && (table.routing ?? "random") !== "random";

const evenly = (names, sum) => Object.fromEntries(names.map((name) => [name, sum / names.length]));

/** The station with equal shares in each of its routes, as a balancer needs. */
export function evened(station) {
  const places = linkPlaces(station.table).filter((place) => needsEqualShares(station, place));
  return places.reduce((result, place) => {
    const links = linksAt(station.table, place);
    if (!links.length || !(total(links) > 0)) return result;
    const names = links.map(([name]) => name);
    return withLinks(result, place, evenly(names, tidy(total(links))));
  }, station);
}

/** A share that the user has chosen is no longer one to give back. */
export function setShare(model, id, place, target, share) {
  return changed(model, id, (station) => {
    const links = valueAt(station.table, place);
    const borrowed = station.borrowed?.filter((mark) => !isAt(place)(mark) || mark[1] === target);
    const all = needsEqualShares(station, place) ? Object.keys(links) : [target];
    const shares = all.reduce((table, name) => withEntry(table, name, share), links);
    return withLinks({ ...station, borrowed }, place, shares);
  });
}

/** A new link takes the remainder; if there is none, the others make room for an equal share. */
export function connect(model, id, place, target) {
  const present = valueAt(stationOf(model, id).table, place);
  if (Array.isArray(present) ? present.includes(target) : entry(present, target) !== undefined) {
    return model;
  }
  return changed(model, id, (station) => {
    if (Array.isArray(present)) return withLinks(station, place, [...present, target]);
    const links = linksAt(station.table, place);
    const rest = remainder(station.table, place);
    if (needsEqualShares(station, place) && rest >= 0 && rest < 1) {
      return withLinks(station, place, evenly([...Object.keys(present), target], tidy(1 - rest)));
    }
    if (rest !== 0)
      return withLinks(station, place, withEntry(present, target, rest > 0 ? rest : 0));
    const share = 1 / (links.length + 1);
    const shrunk = links.map(([name, old]) => [name, tidy(old * (1 - share))]);
    const borrowed = [...(station.borrowed ?? []), [place, target]];
    const shares = Object.fromEntries([...shrunk, [target, tidy(share)]]);
    return withLinks({ ...station, borrowed }, place, shares);
  });
}

/** The station without a link. Those that made room for it get their shares back. */
export function unlinked(station, place, target) {
  const links = linksAt(station.table, place);
  const others = links.filter(([name]) => name !== target);
  if (others.length === links.length) return station;
  const names = others.map(([name]) => name);
  if (Array.isArray(valueAt(station.table, place))) return withLinks(station, place, names);
  const mark = station.borrowed?.find((each) => isAt(place)(each) && each[1] === target);
  const rest = { ...station, borrowed: station.borrowed?.filter((each) => each !== mark) };
  if (!(total(others) > 0)) return withLinks(rest, place, Object.fromEntries(others));
  if (needsEqualShares(station, place)) {
    return withLinks(rest, place, evenly(names, tidy(total(links))));
  }
  const restored = (share) => (mark ? Number((share / total(others)).toPrecision(11)) : share);
  return withLinks(rest, place, Object.fromEntries(others.map(([n, x]) => [n, restored(x)])));
}

export const disconnect = (model, id, place, target) =>
  changed(model, id, (station) => unlinked(station, place, target));
