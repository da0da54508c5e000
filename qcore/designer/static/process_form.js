// The part of the inspector that edits a process: arrivals, service, patience, up times or repairs.

import { call } from "./api.js";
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
import {
  entry,
  isKept,
  isTable,
  ownerOf,
  setAt,
  valueAt,
  withEntry,
  withKeyRenamed,
} from "./model.js";
import { edit, state } from "./store.js";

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

const sum = (values) => values.reduce((total, x) => total + x, 0);
const MEANS = {
  uniform: ({ low, high }) => (low + high) / 2,
  hypoexponential: ({ rates }) => sum(rates.map((rate) => 1 / rate)),
  hyperexponential: ({ rates, probabilities }) => sum(rates.map((r, i) => probabilities[i] / r)),
};

function statedRate(process) {
  if (!isTable(process)) return NaN;
  const whole = ["rates", "probabilities"].every((key) => Array.isArray(process[key] ?? []));
  const keys = { rates: [], probabilities: [], ...process };
  const mean = process.mean ?? process.value ?? (whole && entry(MEANS, process.type)?.(keys));
  return process.rate ?? 1 / mean;
}

// By owner and place, so that the rate outlasts a law that is half typed, or none at all.
const lastRates = new Map();

/** Note the rate of a process. The server knows that of one with matrices, or from a file. */
async function noteRate(key, process) {
  const note = { rate: lastRates.get(key)?.rate };
  lastRates.set(key, note);
  let rate = statedRate(process);
  if (Number.isNaN(rate) && (process?.type || process?.kept)) {
    ({ rate } = await call("rate", { process }).catch(() => ({})));
  }
  if (Number.isFinite(rate) && rate > 0) note.rate = tidy(rate);
}

function keysOf(process, type) {
  const optional = process.values ? [] : (entry(OPTIONAL, type) ?? []);
  const usual = process.values ? [] : Object.keys(entry(TEMPLATES, type)?.(1) ?? {});
  const speed = (key) => (key === "rate" && "mean" in process ? "mean" : key);
  const keys = new Set([...[...usual, ...optional].map(speed), ...Object.keys(process)]);
  return [...keys].filter((key) => key !== "type");
}

/**
 * The process at a place in a station's or a class's table. `before` and `after` are what else it
 * can be, as [value, text] pairs that go round the laws in its menu.
 */
export function processForm(id, place, title, { before = [], after = [] } = {}) {
  const role = place.length > 2 ? place.slice(1).join(" ") : place.at(-1);
  const memory = JSON.stringify([id, place]);
  const present = () => valueAt(ownerOf(state.model, id).table, place);
  const replace = (process, by) => {
    noteRate(memory, process);
    edit(setAt(state.model, id, place, process), { by });
  };
  const process = present();
  const editable = isTable(process);
  const words = [...before, ...after];
  const word = words.find(([value]) => value === process)?.[1];
  const other = process === undefined ? "missing" : "values";
  const type = word ?? (editable ? (process.type ?? MOMENTS) : other);
  noteRate(memory, process);

  function chooseType(chosen) {
    if (!entry(TEMPLATES, chosen)) return replace(words.find(([, text]) => text === chosen)?.[0]);
    let keys = TEMPLATES[chosen](lastRates.get(memory).rate ?? 1);
    const { scv, mean } = present() ?? {};
    if (scv !== undefined && (chosen === MOMENTS || keys.scv)) keys.scv = scv;
    const byMean = present() ? mean !== undefined : place.at(-1) === "patience";
    if (byMean) keys = withKeyRenamed(keys, "rate", "mean", (x) => Number((1 / x).toPrecision(10)));
    replace(chosen === MOMENTS ? keys : { type: chosen, ...keys });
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
    if (isKept(value) || isTable(value) || fixed) return keptField(key, value);
    const isList = Array.isArray(value) || key === "rates" || key === "probabilities";
    const control = isList ? { parse: parseList } : (entry(CONTROLS, key) ?? { scale: POSITIVE });
    const label = key === "rate" || key === "mean" ? speedMenu(key) : key;
    const set = (changed, by) => replace(withEntry(present(), key, changed), by);
    return field({ label, name: `${role} ${key}`, value, set, ...control });
  }

  const texts = (pairs) => pairs.map(([, text]) => text);
  const types = [...texts(before), ...Object.keys(TEMPLATES), ...texts(after)];
  const choices = types.map((name) => [name, name]);
  const typeMenu = menu(`${role} type`, choices, type, chooseType);
  const keys = place.length === 1 ? place : [];
  if (editable) return section(keys, title, typeMenu, keysOf(process, type).map(rowFor));
  return section(keys, title, typeMenu, type === "values" && keptField(role, process));
}
