// The panels of an object's evidence, as SVG at the size of the screen's own pixels, so that text stays readable.
function plotsIn(holder, styles) {
  const [LEFT, RIGHT, TOP, BOTTOM, HEIGHT] = [50, 10, 6, 22, 176];
  let row = null;
  let range = null; // of wavelengths. It stays from one object to the next.

  function zoom(to) {
    range = to;
    show(row);
  }

  function panel([title, packed, level], places, width) {
    const curves = Object.entries(packed).map(([part, place]) => [part, row.arrays.curve(place)]);
    const known = places.filter((_, at) => curves.some(([, values]) => !Number.isNaN(values[at])));
    const inRange = known.filter((place) => range && place >= range[0] && place <= range[1]);
    const [first, last] = extent(inRange.length > 1 ? inRange : known);
    if (!(first < last)) return make("p", { className: "hint" }, `${title}: no data.`);
    const isShown = (at) => places[at] >= first && places[at] <= last;
    const [low, high] = extent([
      level ?? NaN,
      ...curves.flatMap(([, values]) => values.filter((_, at) => isShown(at))),
    ]);
    const span = high - low || 1;
    const x = (place) => LEFT + ((place - first) / (last - first)) * (width - LEFT - RIGHT);
    const y = (value) => TOP + ((high - value) / span) * (HEIGHT - TOP - BOTTOM);
    const readout = make("output");
    const figure = make("figure", {}, make("figcaption", {}, title, readout));
    const svg = addSvg(figure, "svg", { width, height: HEIGHT, role: "img", "aria-label": title });
    const band = (from, to) => ({ x: Math.min(from, to), width: Math.abs(to - from), y: 0, height: HEIGHT - BOTTOM });

    for (const [from, to] of row.plot.absorptions.filter(([from, to]) => to > first && from < last)) {
      addSvg(svg, "rect", { class: "absorption", ...band(x(Math.max(from, first)), x(Math.min(to, last))) });
    }
    for (const place of ticks(first, last, (55 * (last - first)) / (width - LEFT))) {
      addSvg(svg, "path", { class: "grid", d: `M${x(place)} 0V${HEIGHT - BOTTOM + 4}` });
      addSvg(svg, "text", { x: Math.min(x(place), width - 16), y: HEIGHT - 5, "text-anchor": "middle" }, place);
    }
    for (const value of ticks(low, high, span / 6)) {
      addSvg(svg, "path", { class: value === level ? "level" : "grid", d: `M${LEFT} ${y(value)}H${width}` });
      addSvg(svg, "text", { x: LEFT - 4, y: y(value) + 4, "text-anchor": "end" }, cellText(value));
    }
    for (const [part, values] of curves) {
      const isDrawn = (at) => isShown(at) && !Number.isNaN(values[at]);
      // A band with no neighbour shows as a dot.
      const step = (at) => `${isDrawn(at - 1) ? "L" : "M"}${x(places[at]).toFixed(1)} ${y(values[at]).toFixed(1)}h0`;
      const d = values.map((_, at) => (isDrawn(at) ? step(at) : "")).join("");
      const [stroke, isDashed] = styles[part];
      addSvg(svg, "path", { class: `curve ${part}`, d, stroke, "stroke-dasharray": isDashed ? "5 4" : "none" });
    }

    const cursor = addSvg(svg, "rect", { class: "cursor" });
    const across = (event) => event.clientX - svg.getBoundingClientRect().left;
    const placeAt = (pixels) => first + ((pixels - LEFT) / (width - LEFT - RIGHT)) * (last - first);
    let start = null;
    svg.onpointerdown = (event) => (start = across(event));
    svg.onpointermove = (event) => {
      readout.value = `${row.plot.axis}: ${Math.round(placeAt(across(event)))}`;
      for (const own of Object.entries(band(start ?? across(event) - 1, across(event)))) cursor.setAttribute(...own);
    };
    svg.onpointerup = svg.onpointerleave = (event) => {
      if (start !== null && Math.abs(across(event) - start) > 8) zoom(extent([start, across(event)].map(placeAt)));
      start = null;
      readout.value = "";
      cursor.setAttribute("width", 0);
    };
    svg.onpointercancel = () => (start = null);
    return figure;
  }

  function key(part) {
    const [colour, isDashed] = styles[part];
    return make(
      "span",
      {},
      make("i", { style: `border-top: 2px ${isDashed ? "dashed" : "solid"} ${colour}` }),
      row.plot.labels[part],
    );
  }

  function show(chosen) {
    row = chosen;
    if (!row?.plot) return holder.replaceChildren();
    const { panels, absorptions, axis } = row.plot;
    const parts = new Set(panels.flatMap(([, curves]) => Object.keys(curves).reverse()));
    const legend = make("p", { className: "legend" }, ...[...parts].map(key));
    if (absorptions.length)
      legend.append(make("span", {}, make("i", { className: "absorption" }), "absorptions that named it"));
    const under = make("p", { className: "axis hint" }, axis, " ");
    if (range) under.append(make("button", { onclick: () => zoom(null) }, "All bands"));
    else if (absorptions.length) {
      const [from, to] = extent(absorptions.flat());
      under.append(make("button", { onclick: () => zoom([from - 80, to + 80]) }, "Zoom to the absorptions"));
    }
    const places = row.arrays.curve(row.plot.places);
    holder.replaceChildren(legend, ...panels.map((own) => panel(own, places, holder.clientWidth)), under);
  }

  return show;
}
