// A site over time: its chips before and after, and its fraction and area on each date.
const STATES = { present: "● present", absent: "○ absent", unsure: "× unsure" };

function historyOf(site, change, data, arrays, width) {
  const history = data.histories[site];
  if (!history) return [];
  const times = Array.from(arrays.integers(history.dates), (at) => data.dates[at]);
  const states = Array.from(arrays.integers(history.states), (at) => Object.keys(STATES)[at]);
  const moments = times.map((time) => Date.parse(`${time.replace(" ", "T")}Z`));
  const [first, last] = extent(moments);
  const dayOf = (at) => (last - first > 864e5 ? times[at].slice(0, 10) : times[at].slice(5));

  function chart(title, name, scale) {
    const [LEFT, RIGHT, TOP, BOTTOM, HEIGHT] = [50, 12, 8, 22, 96];
    const [values, errors] = [name, `${name}_error`].map((own) => arrays.curve(history[own]).map((v) => scale * v));
    const [low, high] = extent([0, ...values.flatMap((value, at) => [value - errors[at], value + errors[at]])]);
    if (low === high) return "";
    const x = (at) => LEFT + 8 + ((moments[at] - first) / (last - first)) * (width - LEFT - RIGHT - 8);
    const y = (value) => TOP + ((high - value) / (high - low)) * (HEIGHT - TOP - BOTTOM);
    const figure = make("figure", {}, make("figcaption", {}, title));
    const svg = addSvg(figure, "svg", { width, height: HEIGHT, role: "img", "aria-label": title });
    for (const value of ticks(low, high, (high - low) / 4)) {
      addSvg(svg, "path", { class: value ? "grid" : "level", d: `M${LEFT} ${y(value)}H${width}` });
      addSvg(svg, "text", { x: LEFT - 4, y: y(value) + 4, "text-anchor": "end" }, cellText(value));
    }
    addSvg(svg, "text", { x: LEFT, y: HEIGHT - 3 }, dayOf(0));
    addSvg(svg, "text", { x: width, y: HEIGHT - 3, "text-anchor": "end" }, dayOf(times.length - 1));
    values.forEach((value, at) => {
      const isMeasured = !Number.isNaN(value);
      const mark = addSvg(svg, "g", { class: `look ${states[at]}`, transform: `translate(${x(at)} ${y(value || 0)})` });
      const amount = isMeasured ? `${cellText(value)} ± ${cellText(errors[at])}` : "not measured";
      addSvg(mark, "title", {}, `${times[at]}: ${states[at]}, ${amount}`);
      const reach = isMeasured ? y(0) - y(errors[at]) : 0;
      addSvg(mark, "path", { d: `M0 ${-reach}V${reach}${states[at] === "unsure" ? "M-4-4L4 4M-4 4L4-4" : ""}` });
      if (states[at] !== "unsure") addSvg(mark, "circle", { r: 3.5 });
    });
    return figure;
  }

  const chip = ([at, src]) =>
    make(
      "figure",
      {},
      make("span", {}, make("img", { src, alt: `The site on ${times[at]}` })),
      make("figcaption", { className: "hint" }, `${dayOf(at)} ${STATES[states[at]][0]}`),
    );
  const charts = [chart("Fraction (%)", "fraction", 100), chart("Area (m²)", "area", 1)].filter(Boolean);
  const key = charts.length ? `${Object.values(STATES).join("   ")}   Bars are one standard error.` : "";
  return [
    make("h3", {}, `Change at this site: ${change ?? "unsure"}`),
    make("div", { className: "chips" }, ...history.chips.map(chip)),
    make("div", { className: "charts" }, ...charts),
    make("p", { className: "hint" }, key),
  ];
}
