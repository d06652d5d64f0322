// The map is an SVG whose units are the scene's pixels, so zooming and panning only move its viewBox.
const SVG = "http://www.w3.org/2000/svg";
const SNAP = 9; // screen pixels within which a click on a zoomed-out map picks a detection
const DRAG = 4;

function add(parent, tag, attributes = {}, text = "") {
  const drawn = ["svg", "g", "image", "path", "rect"].includes(tag);
  const element = drawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const pointOf = (svg, event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());

function render({ model, el }) {
  const { layers, marks, shape, step } = model.get("_map");
  const [height, width] = shape;
  const root = add(el, "div", { class: "ecflow-viewer" });
  const bar = add(root, "div", { class: "bar" });
  const choice = add(bar, "select", { "aria-label": "Layer" });
  for (const [name] of layers) add(choice, "option", {}, name);
  const [closer, further, whole] = ["+", "−", "Whole scene"].map((text) => add(bar, "button", {}, text));
  const status = add(bar, "span", { class: "status", role: "status" });

  const maps = add(root, "div", { class: "maps" });
  const map = add(maps, "svg", { class: "map" });
  const cells = (size) => Math.ceil(size / step) * step;
  const picture = add(map, "image", { width: cells(width), height: cells(height), href: layers[0][1] });
  const rings = add(map, "path", { class: "marks" });
  const cursor = add(map, "path", { class: "cursor" });
  const chip = add(maps, "svg", { class: "chip" });
  const chipPicture = add(chip, "image");
  const chipCursor = add(chip, "rect", { class: "cursor", width: 1, height: 1 });
  const plot = add(root, "img", { class: "spectrum", alt: "The pixel's spectrum" });

  let view;
  // Scene pixels in one screen pixel.
  const grain = () => Math.max(view.width / (map.clientWidth || 600), view.height / (map.clientHeight || 420));

  function draw() {
    map.setAttribute("viewBox", `${view.x} ${view.y} ${view.width} ${view.height}`);
    const r = Math.max(SNAP * grain(), 1);
    const ring = ([row, col]) => `M${col + 0.5 - r} ${row + 0.5}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
    rings.setAttribute("d", marks.map(ring).join(""));
    const [row, col] = model.get("pixel");
    const side = Math.max(6 * grain(), 1);
    if (row !== undefined) cursor.setAttribute("d", `M${col + 0.5 - side / 2} ${row + 0.5 - side / 2}h${side}v${side}h${-side}z`);
  }

  function zoom(factor, about = { x: view.x + view.width / 2, y: view.y + view.height / 2 }) {
    if (factor > 1 && view.width * factor >= width) return reset();
    if (factor < 1 && Math.max(view.width, view.height) < 8) return;
    view = {
      x: about.x + (view.x - about.x) * factor,
      y: about.y + (view.y - about.y) * factor,
      width: view.width * factor,
      height: view.height * factor,
    };
    draw();
  }

  function reset() {
    view = { x: 0, y: 0, width, height };
    draw();
  }

  function pick(point, reach) {
    const distance = ([row, col]) => Math.hypot(row + 0.5 - point.y, col + 0.5 - point.x);
    const [nearest] = marks.filter((mark) => distance(mark) < reach).sort((a, b) => distance(a) - distance(b));
    const [row, col] = nearest ?? [Math.floor(point.y), Math.floor(point.x)];
    if (row < 0 || col < 0 || row >= height || col >= width) return;
    model.set("pixel", [row, col]);
    model.save_changes();
  }

  function showDetail() {
    const detail = model.get("_detail");
    status.textContent = detail.message ?? "Click a pixel. Drag to pan, and hold Ctrl while scrolling to zoom.";
    plot.style.display = chip.style.display = detail.plot ? "" : "none";
    if (!detail.plot) return;
    const [[y, x], [rows, columns], [row, col]] = [detail.corner, detail.shape, model.get("pixel")];
    plot.src = detail.plot;
    chip.setAttribute("viewBox", `${x} ${y} ${columns} ${rows}`);
    for (const [name, value] of Object.entries({ x, y, width: columns, height: rows, href: detail.chip })) {
      chipPicture.setAttribute(name, value);
    }
    chipCursor.setAttribute("x", col);
    chipCursor.setAttribute("y", row);
  }

  let held = null;
  map.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    held = { at: pointOf(map, event), x: event.clientX, y: event.clientY, moved: false };
    map.setPointerCapture(event.pointerId);
  });
  map.addEventListener("pointermove", (event) => {
    if (!held) return;
    held.moved ||= Math.hypot(event.clientX - held.x, event.clientY - held.y) > DRAG;
    if (!held.moved) return;
    const now = pointOf(map, event);
    view.x += held.at.x - now.x;
    view.y += held.at.y - now.y;
    draw();
  });
  map.addEventListener("pointerup", (event) => {
    // Where single pixels are large enough to aim at, the click is taken as it is.
    if (held && !held.moved) pick(pointOf(map, event), grain() > 1 / 3 ? SNAP * grain() : 0);
    held = null;
  });
  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    zoom(event.deltaY > 0 ? 1.25 : 0.8, pointOf(map, event));
  }, { passive: false });
  chip.addEventListener("click", (event) => pick(pointOf(chip, event), 0));
  choice.addEventListener("change", () => picture.setAttribute("href", layers[choice.selectedIndex][1]));
  closer.addEventListener("click", () => zoom(0.5));
  further.addEventListener("click", () => zoom(2));
  whole.addEventListener("click", reset);
  model.on("change:pixel", draw);
  model.on("change:_detail", showDetail);

  reset();
  showDetail();
  const resizing = new ResizeObserver(draw);
  resizing.observe(map);
  return () => resizing.disconnect();
}

export default { render };
