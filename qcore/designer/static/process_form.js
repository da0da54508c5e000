// The part of the inspector that edits a station's arrivals, service or failures.

import {
  field,
  keptField,
  menu,
  parseList,
  parseNumber,
  parseText,
  POSITIVE,
  section,
  SHARE,
  WHOLE,
} from "./fields.js";
import { entry, isKept, setAt, stationOf, withEntry, withKeyRenamed } from "./model.js";
import { edit, state } from "./store.js";

const NONE = "none";
const SATURATED = "saturated";
const MOMENTS = "rate and SCV";
const tidy = (x) => Number(x.toPrecision(12));
const withScv = (rate) => ({ rate, scv: 0.5 });

// The types that can be chosen, each with the keys that it starts from at a given rate.
const TEMPLATES = {
  [MOMENTS]: (rate) => ({ rate }),
  exponential: (rate) => ({ rate }),
  erlang: (rate) => ({ rate, phases: 2 }),
  hyperexponential: (rate) => ({ probabilities: [0.8, 0.2], rates: [2 * rate, tidy(rate / 3)] }),
  hypoexponential: (rate) => ({ rates: [tidy(1.5 * rate), tidy(3 * rate)] }),
  deterministic: (rate) => ({ value: tidy(1 / rate) }),
  uniform: (rate) => ({ low: tidy(0.5 / rate), high: tidy(1.5 / rate) }),
  gamma: withScv,
  lognormal: withScv,
  weibull: withScv,
  pareto: withScv,
  normal: (rate) => ({ rate, scv: 0.1 }),
  geometric: (rate) => ({ rate: Math.min(rate, 0.9) }),
  mmbp: () => ({ p: 0.9, q: 0.9, alpha: 0.6, beta: 0.1 }),
  trace: () => ({ path: "trace.csv" }),
  file: () => ({ path: "process.toml" }),
};
// Keys that have a row even while they are not set.
const OPTIONAL = { [MOMENTS]: ["scv"], trace: ["column", "kind", "rate"], file: ["rate"] };

const TEXT = { parse: parseText };
const CONTROLS = {
  scv: { label: "SCV", scale: POSITIVE, fallback: 1 },
  phases: { scale: WHOLE },
  skewness: {},
  path: TEXT,
  name: TEXT,
  loc: {},
  kind: { ...TEXT, placeholder: "timestamps or gaps" },
  column: { parse: parseNumber, placeholder: "name or number" },
  ...Object.fromEntries(["p", "q", "alpha", "beta"].map((key) => [key, { scale: SHARE }])),
};

// By station and role, so that the rate outlasts a law that does not spell it out.
const lastRates = new Map();

function rateOf(process, place) {
  const rate = process?.rate ?? 1 / (process?.mean ?? process?.value);
  if (Number.isFinite(rate) && rate > 0) lastRates.set(place, tidy(rate));
  return lastRates.get(place) ?? 1;
}

function keysOf(process, type) {
  const optional = process.values ? [] : (entry(OPTIONAL, type) ?? []);
  const usual = process.values ? [] : Object.keys(entry(TEMPLATES, type)?.(1) ?? {});
  const speed = (key) => (key === "rate" && "mean" in process ? "mean" : key);
  const keys = new Set([...[...usual, ...optional].map(speed), ...Object.keys(process)]);
  return [...keys].filter((key) => key !== "type");
}

/** The process under the key `role`: of the station's table, or of its table `within`. */
export function processForm(id, role, title, within) {
  const table = () => stationOf(state.model, id).table;
  const present = () => (within ? table()[within] : table())[role];
  const replace = (process, by) => {
    edit(setAt(state.model, id, within ? [within, role] : [role], process), { by });
  };
  const process = present();
  const editable = typeof process === "object" && !Array.isArray(process) && !isKept(process);
  const word = process === undefined ? NONE : typeof process === "string" && process;
  const type = word || (editable ? (process.type ?? MOMENTS) : "values");

  function chooseType(chosen) {
    if (chosen === SATURATED) return replace(SATURATED);
    const keys = entry(TEMPLATES, chosen)?.(rateOf(present(), `${id} ${role}`));
    const scv = present()?.scv;
    if (scv !== undefined && (chosen === MOMENTS || keys?.scv)) keys.scv = scv;
    replace(keys && (chosen === MOMENTS ? keys : { type: chosen, ...keys }));
  }

  function speedMenu(key) {
    const invert = (value) => (value > 0 ? tidy(1 / value) : value);
    const choose = (other) => replace(withKeyRenamed(present(), key, other, invert));
    return menu(
      `${role} given by`,
      [
        ["rate", "rate"],
        ["mean", "mean"],
      ],
      key,
      choose,
    );
  }

  function rowFor(key) {
    const value = entry(process, key);
    // A vector that goes with a matrix has to keep its length.
    const fixed = Array.isArray(value) && Object.values(process).some(isKept);
    if (isKept(value) || fixed) return keptField(key, value);
    const isList = Array.isArray(value) || key === "rates" || key === "probabilities";
    const control = isList ? { parse: parseList } : (entry(CONTROLS, key) ?? { scale: POSITIVE });
    const label = key === "rate" || key === "mean" ? speedMenu(key) : key;
    const set = (changed, by) => replace(withEntry(present(), key, changed), by);
    return field({ label, name: `${role} ${key}`, value, set, ...control });
  }

  const types = [...(role === "arrivals" ? [NONE, SATURATED] : []), ...Object.keys(TEMPLATES)];
  const typeMenu = menu(
    `${role} type`,
    types.map((name) => [name, name]),
    type,
    chooseType,
  );
  if (!editable) return section([role], title, typeMenu, !word && keptField(role, process));
  return section([role], title, typeMenu, keysOf(process, type).map(rowFor));
}
