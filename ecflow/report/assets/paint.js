// Drawing one scene and its objects, in the scene's own columns and rows. The map and the chip both use it.

// An object's runs of pixels as [row, first column, length], with the box around them.
function shapeOf(row) {
  if (!row.shape) {
    const values = row.arrays.integers(row.runs);
    const count = values.length / 3;
    const runs = Array.from({ length: count }, (_, at) =>
      [0, 1, 2].map((part) => values[part * count + at] * row.cell),
    );
    const [left, right] = extent([
      row.cells.col,
      row.cells.col + 1,
      ...runs.flatMap(([, x, length]) => [x, x + length]),
    ]);
    const [top, bottom] = extent([row.cells.row, row.cells.row + 1, ...runs.flatMap(([y]) => [y, y + row.cell])]);
    row.shape = { runs, box: new DOMRect(left, top, right - left, bottom - top) };
  }
  return row.shape;
}

function covers(row, x, y) {
  return shapeOf(row).runs.some(
    ([top, left, length]) => y >= top && y < top + row.cell && x >= left && x < left + length,
  );
}

const areaOf = (row) =>
  new Path2D(
    shapeOf(row)
      .runs.map(([y, x, run]) => `M${x} ${y}h${run}v${row.cell}h${-run}z`)
      .join(""),
  );

// Each run has its two ends. Between two rows, the edges start and stop at the ends that only one of them has.
function outlineOf(row) {
  const shape = shapeOf(row);
  if (shape.outline) return shape.outline;
  shape.outline = new Path2D();
  const ends = new Map();
  for (const [y, left, length] of shape.runs) {
    for (const x of [left, left + length]) {
      shape.outline.moveTo(x, y);
      shape.outline.lineTo(x, y + row.cell);
      for (const edge of [y, y + row.cell]) {
        const own = ends.get(edge) ?? ends.set(edge, new Set()).get(edge);
        if (!own.delete(x)) own.add(x);
      }
    }
  }
  for (const [y, own] of ends) {
    [...own].sort((a, b) => a - b).forEach((x, at) => shape.outline[at % 2 ? "lineTo" : "moveTo"](x, y));
  }
  return shape.outline;
}

const GAS_COLOURS = ["#0d0887", "#9c179e", "#ed7953", "#f0f921"];
const rgbOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const scaleOf = (matrix) => Math.sqrt(Math.abs(matrix.a * matrix.d - matrix.b * matrix.c));
const peakOf = (row) => ({ x: row.cells.col + 0.5, y: row.cells.row + 0.5 });

// `fill` is given a function that sets one pixel's colour.
function bitmap(width, height, fill) {
  const pixels = new ImageData(width, height);
  fill((at, colour) => pixels.data.set(colour, 4 * at));
  const canvas = make("canvas", { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

function gasOf(row) {
  if (!row.enhancement) {
    const { runs, box } = shapeOf(row);
    const values = row.arrays.curve(row.gas);
    const highest = Math.max(values.slice().sort((a, b) => a - b)[Math.floor(0.99 * (values.length - 1))], 1);
    const stops = GAS_COLOURS.map(rgbOf);
    const places = runs.flatMap(([y, x, length]) =>
      Array.from({ length }, (_, at) => (y - box.y) * box.width + x + at - box.x),
    );
    const colourOf = (value) => {
      const level = Math.max(0, Math.min(value / highest, 0.999)) * (stops.length - 1) || 0;
      const [low, high] = stops.slice(Math.floor(level));
      return [...low.map((part, at) => part + (level % 1) * (high[at] - part)), 255];
    };
    const picture = bitmap(box.width, box.height, (set) =>
      places.forEach((place, at) => set(place, colourOf(values[at]))),
    );
    row.enhancement = { picture, highest };
  }
  return row.enhancement;
}

// The material map, with only those materials that pass the filter.
function materialsOf(scene, colours, chosen) {
  const key = JSON.stringify([...chosen]);
  if (scene.painted?.key !== key) {
    const classes = scene.arrays.integers(scene.classes);
    const palette = scene.materials.map(
      (name) => (!chosen.size || chosen.has(name)) && [...rgbOf(colours.get(name)), 190],
    );
    const fill = (set) => classes.forEach((own, at) => palette[own - 1] && set(at, palette[own - 1]));
    scene.painted = { key, picture: bitmap(scene.classesWidth, classes.length / scene.classesWidth, fill) };
  }
  return scene.painted.picture;
}

function painter(onLoad) {
  const images = new Map();

  // Null until it has loaded.
  function image(src) {
    if (!images.has(src)) images.set(src, make("img", { src, onload: onLoad, onerror: onLoad }));
    return images.get(src).naturalWidth ? images.get(src) : null;
  }

  // The scene's picture is thinned and compressed, and the chips lay its true pixels over that.
  function ground(context, matrix, scene, withChips, layer, selected) {
    const [height, width] = scene.extent;
    context.save();
    context.transform(matrix.a, matrix.b, matrix.c, matrix.d, matrix.e, matrix.f);
    context.imageSmoothingEnabled = scaleOf(matrix) < 1;
    context.fillStyle = "#8794a155";
    if (!scene.picture) context.fillRect(0, 0, scene.shape[1], scene.shape[0]);
    else if (image(scene.picture)) context.drawImage(image(scene.picture), 0, 0, width, height);
    for (const [src, top, left] of withChips.filter((row) => row.chip).map((row) => row.chip)) {
      if (image(src)) context.drawImage(image(src), left, top);
    }
    if (layer) context.drawImage(layer, 0, 0, width, height);
    if (selected?.gas && selected.scene === scene) {
      context.drawImage(gasOf(selected).picture, shapeOf(selected).box.x, shapeOf(selected).box.y);
    }
    context.restore();
  }

  function stroke(context, path, colour, width) {
    context.lineCap = "round";
    for (const [style, own] of [
      ["#000b", width + 2],
      [colour, width],
    ]) {
      Object.assign(context, { strokeStyle: style, lineWidth: own });
      context.stroke(path);
    }
  }

  // An object that is too small to make out gets a ring, and so does a plume's source. From afar, the outline of a
  // ragged deposit would hide it, so that gets a ring too, and is filled when it is the chosen one.
  function object(context, matrix, row, colour, isChosen, width) {
    const { box, runs } = shapeOf(row);
    const isRagged = runs.length > 1.5 * box.height + 50 && scaleOf(matrix) < 4;
    const size = Math.max(box.width, box.height) * scaleOf(matrix);
    const isOutlined = !isRagged && size >= (runs.length > 1 ? 6 : 11);
    const path = new Path2D();
    if (isRagged && isChosen && !row.gas) {
      const filled = new Path2D();
      filled.addPath(areaOf(row), matrix);
      Object.assign(context, { fillStyle: colour }).fill(filled);
    }
    if (isOutlined) path.addPath(outlineOf(row), matrix);
    if (!isOutlined || "peak" in row.cells) {
      const { x, y } = matrix.transformPoint(peakOf(row));
      const radius = 2.5 + width + (size < 11 ? 0.6 * size : 1);
      path.moveTo(x + radius, y);
      path.arc(x, y, radius, 0, 2 * Math.PI);
    }
    stroke(context, path, colour, width);
  }

  return { image, ground, stroke, object, hasFailed: (src) => images.get(src).complete && !image(src) };
}

// Cleared, and scaled so that drawing is in CSS pixels.
function contextOf(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

// The matrix that shows a box as large as it fits, in the middle of a canvas.
function fitted(box, canvas, margin) {
  const scale = margin * Math.min(canvas.clientWidth / box.width, canvas.clientHeight / box.height);
  const middle = new DOMMatrix().translate(canvas.clientWidth / 2, canvas.clientHeight / 2);
  return middle.scale(scale).translate(-box.x - box.width / 2, -box.y - box.height / 2);
}

// A square with an object in its middle, and no smaller than a chip.
function surroundings(row) {
  const { box } = shapeOf(row);
  const side = Math.max(box.width + 4, box.height + 4, 31);
  return new DOMRect(box.x + (box.width - side) / 2, box.y + (box.height - side) / 2, side, side);
}
