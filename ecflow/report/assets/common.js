// Users' text only ever reaches the page as text nodes and properties, never as markup.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function addSvg(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${count === 1 ? noun.replace(/s$/, "") : noun}`;

function cellText(value, { unit, decimals } = {}) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value !== "number") return value ?? "";
  const shown = unit === "%" ? 100 * value : value;
  if (decimals === 6) return String(Number(shown.toFixed(6)));
  if (typeof decimals === "number" && (decimals || Math.abs(shown) >= 10)) {
    return shown.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  }
  if (Number.isInteger(shown) || Math.abs(shown) >= 1000) return Math.round(shown).toLocaleString("en");
  return Math.abs(shown) < 1e-3 ? shown.toExponential(1) : String(Number(shown.toPrecision(3)));
}

// Round values, at least `least` apart.
function ticks(low, high, least) {
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) =>
    Number(((first + at) * step).toPrecision(10)),
  );
}

// The lowest and the highest, without NaN.
const extent = (values) =>
  values.reduce(([low, high], v) => [v < low ? v : low, v > high ? v : high], [Infinity, -Infinity]);

// The inverse of `Arrays` in packing.py.
async function unpack(text) {
  const letters = atob(text);
  const packed = new Uint8Array(letters.length);
  for (let at = 0; at < packed.length; at++) packed[at] = letters.charCodeAt(at);
  const inflated = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const halves = new Uint8Array(await new Response(inflated).arrayBuffer());
  function integers([size, start, end]) {
    const pairs = halves.subarray(start / 2, end / 2);
    const words = new Uint16Array(pairs).map((even, at) => even + 256 * halves[(halves.length + start) / 2 + at]);
    const values = size === 2 ? words : new Uint32Array(words.buffer);
    for (let at = 1; at < values.length; at++) values[at] += values[at - 1];
    return values;
  }
  function curve(place) {
    const [low, step] = place.slice(3);
    return Array.from(integers(place), (level) => (level ? low + (level - 1) * step : NaN));
  }
  return { integers, curve };
}
