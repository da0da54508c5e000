// The controls of the inspector. They pass on what was typed; the server judges it.

import { button, element } from "./dom.js";
import { isKept } from "./model.js";
import { endGesture } from "./store.js";

const STEPS = 200;
const REACH = 4;

/** A number if the text is one, undefined if it is blank, and otherwise the text. */
export function parseNumber(text) {
  if (!text.trim()) return undefined;
  return Number.isFinite(Number(text)) ? Number(text) : text.trim();
}

export const parseText = (text) => text || undefined;
export const parseList = (text) =>
  text
    .split(/[\s,]+/)
    .filter(Boolean)
    .map(parseNumber);

// A scale takes the value that it should reach, and maps a slider's share to a value and back.
function logarithmic(round, fallback) {
  return (value) => {
    const middle = value > 0 ? value : fallback;
    return {
      valueAt: (share) => round(middle * REACH ** (2 * share - 1)),
      shareOf: (x) => (x > 0 ? (Math.log(x / middle) / Math.log(REACH) + 1) / 2 : 0),
    };
  };
}

export const POSITIVE = logarithmic((x) => Number(x.toPrecision(3)), 1);
export const SHARE = () => ({ valueAt: (share) => share, shareOf: (x) => x });
export const WHOLE = (value) => {
  const most = Math.max(10, REACH * (value > 0 ? value : 10));
  return {
    valueAt: (share) => Math.round(1 + share * (most - 1)),
    shareOf: (x) => (x - 1) / (most - 1),
    steps: Math.min(most - 1, STEPS),
  };
};

function textOf(value) {
  if (isKept(value)) return value.summary;
  if (Array.isArray(value)) return value.join(", ");
  return typeof value === "object" ? JSON.stringify(value) : String(value ?? "");
}

function sliderFor(box, { name, scale, set, fallback }) {
  const slider = element("input", { type: "range", min: 0, "aria-label": `${name} slider` });
  let range;
  const recentre = () => {
    const value = parseNumber(box.value) ?? fallback;
    range = scale(value);
    slider.max = range.steps ?? STEPS;
    slider.value = slider.max * (typeof value === "number" ? range.shareOf(value) : 1);
  };
  slider.addEventListener("input", () => {
    const value = range.valueAt(slider.value / slider.max);
    box.value = value;
    set(value, slider);
  });
  slider.addEventListener("change", () => {
    endGesture();
    // Let go at an end, it makes room to go further.
    if (slider.value === slider.min || slider.value === slider.max) recentre();
  });
  box.addEventListener("input", recentre);
  recentre();
  return slider;
}

/**
 * A row with a text box and, given a `scale`, a slider. `set(value, control)` hears every change.
 * `name` is the row's accessible name, and `fallback` the value that a blank box stands for.
 */
export function field(options) {
  const { label, name, value, set, scale, fallback, parse = parseNumber, extra } = options;
  const box = element("input", {
    value: textOf(value),
    placeholder: options.placeholder ?? fallback,
    class: scale ? undefined : "wide",
    "aria-label": name,
    spellcheck: "false",
    autocomplete: "off",
    input: () => set(parse(box.value), box),
    change: endGesture,
    ...options.listeners,
  });
  return row(label, box, scale && sliderFor(box, options), extra);
}

export function keptField(label, value) {
  return row(label, element("span", { class: "wide" }, `${textOf(value)}, kept as in the file`));
}

export function row(label, ...controls) {
  const head = typeof label === "string" ? element("span", { title: label }, label) : label;
  return element("div", { class: "field" }, head, controls);
}

/** A menu of [value, text] pairs. A value that is not among them is added. */
export function menu(name, choices, value, choose, attributes = {}) {
  const all = choices.some(([key]) => key === value)
    ? choices
    : [...choices, [value, textOf(value)]];
  const options = all.map(([key, text]) => element("option", { selected: key === value }, text));
  const change = ({ target }) => choose(all[target.selectedIndex][0]);
  return element("select", { "aria-label": name, change, ...attributes }, options);
}

export const iconButton = (icon, name, click) =>
  button(icon, click, { class: "plain", "aria-label": name, title: name });

/** A row for one of a list of names, with buttons that move it up and remove it. */
export function listRow(what, names, index, set) {
  const raised = () => names.toSpliced(index - 1, 2, names[index], names[index - 1]);
  const label = `${what} ${index + 1}`;
  return element(
    "div",
    { class: "listed" },
    element("span", {}, `${index + 1}.`),
    element("span", { title: names[index] }, names[index]),
    index > 0 && iconButton("↑", `Move ${label} up`, () => set(raised())),
    iconButton("✕", `Remove ${label}`, () => set(names.toSpliced(index, 1))),
  );
}

export const hint = (text) => element("p", { class: "hint" }, text);

/** A part of the inspector, which shows the errors in these keys of the model. */
export function section(keys, title, control, ...rows) {
  const heading = title && element("div", { class: "heading" }, element("h2", {}, title), control);
  return element("section", { "data-keys": keys.join(" ") }, heading, ...rows);
}

// The folds that the user has opened or closed, while one thing stays selected.
export const toggled = new Map();

/** Sections that are folded away unless they are `used`. */
export function fold(title, used, ...sections) {
  const click = () => toggled.set(title, !details.open);
  const open = toggled.get(title) ?? used;
  const details = element("details", { open }, element("summary", { click }, title), ...sections);
  if (open) toggled.set(title, true); // it stays open when its last key is cleared
  return details;
}
