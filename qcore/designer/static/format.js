// Numbers and loads, as people read them.

/** Four significant digits by default, like the tables of the command line. */
export function number(value, digits = 4) {
  if (typeof value !== "number") return "";
  const size = Math.abs(value);
  if (size >= 1e4 && size < 1e9) return value.toFixed(0);
  const rounded = Number(value.toPrecision(digits));
  return size && (size < 1e-4 || size >= 1e9) ? rounded.toExponential() : String(rounded);
}

export function percent(share, digits = 3) {
  return share > 0 && share < 1e-5 ? number(share, 2) : `${number(100 * share, digits)}%`;
}

export function signedPercent(share) {
  if (!Number.isFinite(share)) return "";
  const size = number(Math.round(Math.abs(1000 * share)) / 10, 3);
  return `${size === "0" ? "" : share < 0 ? "−" : "+"}${size}%`;
}

/** The longer side of an interval, as a share of the value; nothing where it is exact. */
export function margin(value, low, high) {
  const side = Math.max(high - value, value - low);
  if (!(side > 5e-5 * value)) return "";
  if (side > 10 * value) return `≤${number(high, 2)}`;
  const size = (100 * side) / value;
  return `±${size < 1 ? Math.ceil(10 * size) / 10 : Math.ceil(size)}%`;
}

export function duration(seconds) {
  return seconds < 1 ? `${number(1000 * seconds, 2)} ms` : `${number(seconds, 2)} s`;
}

export function shortened(text, length) {
  const letters = [...text.replace(/\s/g, " ")];
  return letters.length > length ? `${letters.slice(0, length - 1).join("")}…` : letters.join("");
}

// Queues grow slowly at first and then all at once, so the colours change most near full load.
const LOAD_COLOURS = [
  [0, [232, 242, 252]],
  [0.5, [178, 220, 226]],
  [0.72, [250, 231, 160]],
  [0.88, [248, 178, 108]],
  [1, [238, 112, 98]],
];

export function loadColour(utilization) {
  const load = Math.min(Math.max(utilization, 1e-9), 1);
  const above = LOAD_COLOURS.findIndex(([stop]) => stop >= load);
  const [[from, low], [to, high]] = LOAD_COLOURS.slice(above - 1);
  const share = (load - from) / (to - from);
  return `rgb(${low.map((part, i) => Math.round(part + share * (high[i] - part)))})`;
}

export const LOAD_GRADIENT = `linear-gradient(to right, ${LOAD_COLOURS.map(
  ([stop, colour]) => `rgb(${colour}) ${100 * stop}%`,
)})`;
