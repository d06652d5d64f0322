// The map. Placed scenes lie on a globe in Web Mercator, 1 wide and 1 high, so that a base map's tiles fit.
// A single scene, and any that has no place, lies on a sheet in its own rows and columns.
function mapIn($, data, { labelOf, onPick, needsCtrl }) {
  const [REACH, TILE, DEEPEST] = [9, 256, 18];
  const canvas = $("#map");
  const colours = new Map(data.colours);
  const paint = painter(redraw);
  let state = { rows: [], selected: null, materials: new Set() };
  let view = new DOMMatrix();
  let scenes = []; // those in the world that is shown, each with its `matrix` from pixels to that world
  let isGlobe = false;
  let labels = [];
  let size = null;
  let frame = 0;

  // The globe is cut opposite the best scene, which need not be at the antimeridian.
  const wrapped = (lon) => ((((lon + 180) % 360) + 360) % 360) - 180;
  const meridian = data.scenes.find((scene) => scene.corners)?.corners[0][0];
  const northing = (lat) =>
    0.5 - Math.asinh(Math.tan((Math.max(-89, Math.min(89, lat)) * Math.PI) / 180)) / 2 / Math.PI;
  const latitude = (y) => (Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) * 180) / Math.PI;
  const onGlobe = ([lon, lat], near) => ({ x: (near + wrapped(lon - near) + 180) / 360, y: northing(lat) });
  const belongsOnGlobe = (scene) => Boolean(scene.corners) && (data.scenes.length > 1 || $("#base-map").value !== "");

  function layOut(first) {
    isGlobe = belongsOnGlobe(first);
    scenes = data.scenes.filter((scene) => belongsOnGlobe(scene) === isGlobe);
    const across = Math.ceil(Math.sqrt(scenes.length));
    const [down, right] = [0, 1].map((axis) => 1.1 * extent(scenes.map((scene) => scene.shape[axis]))[1]);
    scenes.forEach((scene, at) => {
      scene.matrix = new DOMMatrix().translate((at % across) * right, Math.floor(at / across) * down);
      if (!isGlobe) return;
      scene.meridian = meridian + wrapped(scene.corners[0][0] - meridian);
      const [origin, east, south] = scene.corners.map((corner) => onGlobe(corner, scene.meridian));
      const step = (end, pixels) => [(end.x - origin.x) / pixels, (end.y - origin.y) / pixels];
      scene.matrix = new DOMMatrix([...step(east, scene.shape[1]), ...step(south, scene.shape[0]), origin.x, origin.y]);
    });
    if (state.selected) anchor(state.selected);
  }

  // A swath is not flat on the map, so its picture is moved until the chosen object is at its true place.
  function anchor({ scene, cells }) {
    if (!isGlobe || !scenes.includes(scene) || !("lon" in cells)) return;
    const wanted = onGlobe([cells.lon, cells.lat], scene.meridian);
    const now = scene.matrix.transformPoint(peakOf({ cells }));
    scene.matrix = new DOMMatrix().translate(wanted.x - now.x, wanted.y - now.y).multiply(scene.matrix);
  }

  function cornersOf(matrix, { left, top, right, bottom }) {
    return [
      [left, top],
      [right, top],
      [right, bottom],
      [left, bottom],
    ].map(([x, y]) => matrix.transformPoint({ x, y }));
  }

  function boxAround(points) {
    const [[left, right], [top, bottom]] = ["x", "y"].map((axis) => extent(points.map((point) => point[axis])));
    return new DOMRect(left, top, right - left, bottom - top);
  }

  const wholeOf = (scene) => new DOMRect(0, 0, scene.shape[1], scene.shape[0]);
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const screen = () => new DOMRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  const isInView = ({ x, y }) => overlap(screen(), new DOMRect(x, y));
  const matrixOf = (scene) => view.multiply(scene.matrix);

  function fit(points) {
    if (points.length) view = fitted(boxAround(points), canvas, 0.96);
    redraw();
  }

  const fitScenes = (some) => fit(some.flatMap((scene) => cornersOf(scene.matrix, wholeOf(scene))));
  const zoomTo = (row) => row && fit(cornersOf(row.scene.matrix, surroundings(row)));

  function move(matrix) {
    view = matrix.multiply(view);
    redraw();
  }

  function zoom(factor, { x, y } = { x: canvas.clientWidth / 2, y: canvas.clientHeight / 2 }) {
    const [least, most] = isGlobe ? [TILE, 1e11] : [0.005, 200];
    const allowed = Math.max(least, Math.min(most, view.a * factor)) / view.a;
    move(new DOMMatrix().translate(x, y).scale(allowed).translate(-x, -y));
  }

  // Nothing is asked of any server until the reader chooses a base map. Returns what the caption says of it.
  function drawTiles(context, world) {
    const [address, credit] = data.baseMaps[$("#base-map").value] ?? [$("#tiles").value.trim(), ""];
    if (!["{z}", "{x}", "{y}"].every((part) => address.includes(part))) return "Give an address with {z}, {x} and {y}.";
    const z = Math.max(0, Math.min(DEEPEST, Math.round(Math.log2(view.a / TILE))));
    const count = 2 ** z;
    let hasFailed = false;
    for (let y = Math.max(Math.floor(world.top * count), 0); y < Math.min(world.bottom, 1) * count; y++) {
      for (let x = Math.floor(world.left * count); x < world.right * count; x++) {
        const path = address
          .replace("{z}", z)
          .replace("{x}", ((x % count) + count) % count)
          .replace("{y}", y);
        const src = /^https?:/.test(path) ? path : `https://${path.replace(/^\/+/, "")}`;
        const corner = view.transformPoint({ x: x / count, y: y / count });
        if (paint.image(src))
          context.drawImage(paint.image(src), corner.x, corner.y, view.a / count + 0.5, view.a / count + 0.5);
        hasFailed ||= paint.hasFailed(src);
      }
    }
    return hasFailed ? "The base map cannot be loaded here. The rest of the map needs no network." : credit;
  }

  function drawDegrees(context, world) {
    const text = (value, sides) => `${Number(Math.abs(value).toFixed(6))}°${value ? sides[Number(value < 0)] : ""}`;
    const least = (110 * 360) / view.a;
    for (const lon of ticks(world.left * 360 - 180, world.right * 360 - 180, least)) {
      const { x } = view.transformPoint({ x: (lon + 180) / 360 });
      Object.assign(context, { fillStyle: "#fff2" }).fillRect(x, 0, 1, canvas.clientHeight);
      Object.assign(context, { fillStyle: "#c5d0db" }).fillText(
        text(wrapped(lon), "EW"),
        x + 4,
        canvas.clientHeight - 6,
      );
    }
    for (const lat of ticks(latitude(world.bottom), latitude(world.top), least / 2)) {
      const { y } = view.transformPoint({ y: northing(lat) });
      Object.assign(context, { fillStyle: "#fff2" }).fillRect(0, y, canvas.clientWidth, 1);
      if (y < canvas.clientHeight - 20)
        Object.assign(context, { fillStyle: "#c5d0db" }).fillText(text(lat, "NS"), 6, y - 4);
    }
  }

  function drawScene(context, scene) {
    const matrix = matrixOf(scene);
    const corners = cornersOf(matrix, wholeOf(scene));
    if (!overlap(boxAround(corners), screen())) return;
    const visible = boxAround(cornersOf(matrix.inverse(), screen()));
    const isNear = (row) => row.chip && overlap(visible, new DOMRect(row.chip[2], row.chip[1], 31, 31));
    const own = scene.layers[$("#layer").value];
    const hasMaterials = $("#layer").value === "Material map" && scene.classes;
    const layer = hasMaterials ? materialsOf(scene, colours, state.materials) : own && paint.image(own);
    paint.ground(
      context,
      matrix,
      scene,
      scaleOf(matrix) >= 1.5 ? scene.rows.filter(isNear) : [],
      layer,
      state.selected,
    );
    if (data.scenes.length === 1) return;
    const edge = new Path2D(`M${corners.map(({ x, y }) => `${x} ${y}`).join("L")}Z`);
    Object.assign(context, { strokeStyle: "#c5d0db99", lineWidth: boxAround(corners).width < 4 ? 4 : 1 }).stroke(edge);
  }

  // A label lies at the end of a line from the peak pixel or the plume's source. If it can, it covers no object.
  function placeLabel(context, row, peak, boxes) {
    const width = context.measureText(labelOf(row)).width + 8;
    const boxAt = (far, turn) => {
      const [across, down] = [Math.cos(turn), Math.sin(turn)];
      return new DOMRect(peak.x + across * (far + width / 2) - width / 2, peak.y + down * (far + 9) - 9, width, 18);
    };
    const turns = [-1, 1, -3, 3, 0, -2, 4, 2].map((eighths) => (eighths * Math.PI) / 4);
    const isFree = (box) =>
      cornersOf(new DOMMatrix(), box).every(isInView) && !labels.some((other) => overlap(box, other.box));
    const free = [14, 28, 46, 70].flatMap((far) => turns.map((turn) => boxAt(far, turn))).filter(isFree);
    const box = free.find((own) => !boxes.some((other) => overlap(own, other))) ?? free[0];
    if (!box) return;
    labels.push({ row, box });
    paint.stroke(context, new Path2D(`M${peak.x} ${peak.y}L${box.x + width / 2} ${box.y + 9}`), colourOf(row), 1);
  }

  const colourOf = (row) => colours.get(row.cells.target) ?? "#ffffff";

  function drawObjects(context, shown) {
    const { selected } = state;
    const matrices = new Map(shown.map((scene) => [scene, matrixOf(scene)]));
    const visible = new Map(
      shown.map((scene) => [scene, boxAround(cornersOf(matrices.get(scene).inverse(), screen()))]),
    );
    const isDrawn = (row) => row && visible.has(row.scene) && overlap(shapeOf(row).box, visible.get(row.scene));
    const others = state.rows.filter((row) => row !== selected && isDrawn(row));
    for (const row of [...others.slice().reverse(), selected].filter(isDrawn)) {
      paint.object(context, matrices.get(row.scene), row, colourOf(row), row === selected, row === selected ? 3 : 1.7);
    }

    labels = [];
    context.font = "bold 13px system-ui, sans-serif";
    const peak = (row) => matrices.get(row.scene).transformPoint(peakOf(row));
    const best = others.filter((row) => isInView(peak(row))).sort((a, b) => a.cells.number - b.cells.number);
    const labelled = [selected, ...best.slice(0, data.top)].filter((row) => isDrawn(row) && labelOf(row));
    const boxes = labelled.map((row) => boxAround(cornersOf(matrices.get(row.scene), shapeOf(row).box)));
    for (const row of labelled) placeLabel(context, row, peak(row), boxes);
    for (const { row, box } of labels) {
      const edge = row === selected ? 3 : 1;
      Object.assign(context, { fillStyle: row === selected ? "#fff" : "#000" }).fillRect(
        box.x - edge,
        box.y - edge,
        box.width + 2 * edge,
        18 + 2 * edge,
      );
      Object.assign(context, { fillStyle: colourOf(row) }).fillRect(box.x, box.y, box.width, 18);
      Object.assign(context, { fillStyle: "#000" }).fillText(labelOf(row), box.x + 4, box.y + 14);
    }
    const drawn = others.length + (state.rows.includes(selected) && isDrawn(selected));
    return drawn < state.rows.length
      ? `${drawn.toLocaleString("en")} of ${state.rows.length.toLocaleString("en")} are in view.`
      : "";
  }

  function drawChip(row) {
    const context = contextOf($("#chip"));
    const matrix = fitted(surroundings(row), $("#chip"), 1);
    paint.ground(context, matrix, row.scene, [row], null, row);
    paint.object(context, matrix, row, colourOf(row), true, row.gas ? 1 : 1.6);
  }

  function draw() {
    if (!canvas.clientWidth) return;
    const context = contextOf(canvas);
    const world = boxAround(cornersOf(view.inverse(), screen()));
    const scene = state.selected?.scene ?? scenes[0];
    const credit = isGlobe && $("#base-map").value ? drawTiles(context, world) : "";
    context.font = "12px system-ui, sans-serif";
    if (isGlobe) drawDegrees(context, world);
    for (const own of [...scenes.filter((other) => other !== scene).reverse(), scene])
      if (scenes.includes(own)) drawScene(context, own);
    const inView = drawObjects(context, scenes);
    const thinned = scene?.step > 1 ? `Thinned ${scene.step}×, except near objects.` : "";
    const scores = scene?.layers[$("#layer").value] ? "From black to white, pfa falls from 1 to 1e-8." : "";
    $("#caption").value = [inView, scores || scene?.caption, thinned, credit].join(" ");
    if (state.selected) drawChip(state.selected);
  }

  function redraw() {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(draw);
  }

  // A second click goes on to the next of those that lie at one place.
  function pick(point) {
    const distance = (row) => {
      const peak = matrixOf(row.scene).transformPoint(peakOf(row));
      const { x, y } = matrixOf(row.scene).inverse().transformPoint(point);
      return Math.min(Math.hypot(peak.x - point.x, peak.y - point.y), covers(row, x, y) ? REACH : Infinity);
    };
    const near = state.rows.filter((row) => scenes.includes(row.scene)).map((row) => [distance(row), row]);
    const least = Math.min(REACH, extent(near.map(([own]) => own))[0] + 0.5);
    const hits = near.filter(([own]) => own <= least).map(([, row]) => row);
    const label = labels.find(({ box }) => overlap(box, new DOMRect(point.x, point.y)));
    const pixel = matrixOf(scenes[0]).inverse().transformPoint(point);
    onPick(label?.row ?? hits[(hits.indexOf(state.selected) + 1) % hits.length], [pixel.y, pixel.x].map(Math.floor));
  }

  function tellPlace(point) {
    const scene = state.selected?.scene ?? scenes[0];
    const { x, y } = scenes.includes(scene) ? matrixOf(scene).inverse().transformPoint(point) : {};
    $("#pointer").value =
      scene && overlap(wholeOf(scene), new DOMRect(x, y)) ? `row ${Math.floor(y)}, column ${Math.floor(x)}` : "";
  }

  const fingers = new Map();
  let travel = 0;
  const pointOf = (event) => ({ x: event.offsetX, y: event.offsetY });
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, pointOf(event));
    travel = fingers.size > 1 ? Infinity : 0;
  };
  canvas.onpointermove = (event) => {
    const [before, now] = [fingers.get(event.pointerId), pointOf(event)];
    if (!before) return tellPlace(now);
    const other = [...fingers.values()].find((finger) => finger !== before);
    const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    if (other) zoom(apart(now, other) / apart(before, other) || 1, other);
    else move(new DOMMatrix().translate(now.x - before.x, now.y - before.y));
    travel += apart(now, before);
    fingers.set(event.pointerId, now);
  };
  canvas.onpointerup = (event) =>
    fingers.delete(event.pointerId) && travel < 5 && scenes.length && pick(pointOf(event));
  canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
  canvas.ondblclick = (event) => zoom(3, pointOf(event));
  canvas.onwheel = (event) => {
    if (needsCtrl && !event.ctrlKey) return;
    event.preventDefault();
    zoom(2 ** Math.max(-0.5, Math.min(0.5, -event.deltaY / 150)), pointOf(event));
  };
  $("#zoom-in").onclick = () => zoom(2);
  $("#zoom-out").onclick = () => zoom(1 / 2);
  $("#zoom-all").onclick = () => fitScenes(scenes);
  $("#zoom-object").onclick = () => zoomTo(state.selected);
  $("#layer").onchange = $("#tiles").onchange = redraw;
  $("#base-map").onchange = () => {
    $("#tiles").hidden = $("#base-map").value !== "own";
    if (belongsOnGlobe(scenes[0]) === isGlobe) return redraw();
    layOut(scenes[0]);
    fitScenes(scenes);
  };

  const hasMaterials = data.scenes.some((scene) => scene.classes);
  const layers = ["Picture", ...(hasMaterials ? ["Material map"] : []), ...Object.keys(data.scenes[0]?.layers ?? {})];
  $("#layer").append(...layers.map((name) => new Option(name, name, false, name === "Material map")));
  $("#layer").hidden = layers.length < 2;
  $("#base-map").lastElementChild.before(...Object.keys(data.baseMaps ?? {}).map((name) => new Option(name)));
  $("#base-map").hidden = !data.baseMaps;
  if (data.scenes.length) layOut(data.scenes[0]);

  // The middle of the view stays where it is.
  function resize() {
    if (size?.width)
      move(new DOMMatrix().translate((screen().width - size.width) / 2, (screen().height - size.height) / 2));
    else fitScenes(scenes);
    size = screen();
  }
  new ResizeObserver(resize).observe(canvas);

  function show(next) {
    const row = next.selected !== state.selected && next.selected;
    state = next;
    if (row && !scenes.includes(row.scene)) {
      layOut(row.scene);
      fitScenes(scenes);
    }
    if (row) anchor(row);
    const peak = row && matrixOf(row.scene).transformPoint(peakOf(row));
    if (row && size && !isInView(peak))
      move(new DOMMatrix().translate(size.width / 2 - peak.x, size.height / 2 - peak.y));
    redraw();
  }

  function showScene(scene) {
    if (!scenes.includes(scene)) layOut(scene);
    fitScenes([scene]);
  }

  return { show, showScene, zoomTo };
}
