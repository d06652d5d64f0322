// One selection and one filter, which the map, the table and the evidence all follow.
const HINTS = {
  Rejected: "Each of these scored high, but failed when its spectrum was fitted.",
  Sites: "A site joins the objects of one material at one place.",
  Detections:
    "These are the highest scores. Any rare material can score high, and nothing here is checked against its spectrum.",
  "Not found": "Less than this share of a pixel may be there unseen.",
};
const GLYPHS = { true: "✓", false: "✗", unsure: "?", mixed: "±" };
const PAGE_ROWS = 100;

// `notebook` has the widget's callbacks.
async function showViewer(host, data, notebook = null) {
  const arrays = await unpack(data.arrays);
  const root = make("div", { className: `viewer ${notebook ? "widget" : "page"}`, tabIndex: -1, innerHTML: MARKUP });
  const $ = (selector) => root.querySelector(selector);
  const colours = new Map(data.colours);
  const [main = { title: "", columns: [], rows: [] }] = data.lists;
  const isReviewed = ["Objects", "Plumes"].includes(main.title);
  host.append(root);

  for (const scene of data.scenes) Object.assign(scene, { arrays, rows: [] });
  for (const list of data.lists) {
    for (const row of list.rows) {
      Object.assign(row, { arrays, list, scene: data.scenes[row.scene] });
      if (row.runs) row.scene.rows.push(row);
    }
  }

  const placeKey = `ecflow-place ${data.reviews.project} ${data.title}`;
  const state = { list: main, materials: new Set(), order: null, page: 0, current: null, selected: null };
  let visible = []; // the rows of the list that pass the filter, in order
  const reviews = reviewsOf(data.reviews, isReviewed ? main.rows : [], showReviews);
  const showPlots = plotsIn($("#plots"), data.styles);
  const map = mapIn($, data, { labelOf, onPick, needsCtrl: Boolean(notebook) });

  const idsOf = (row) => row.members ?? (isReviewed && row.list === main ? [row.cells.id] : []);
  const numberOf = (row) => (row.list && row.list !== main ? row.list.title[0] : "") + (row.cells.number ?? "");

  function verdictOf(row) {
    const all = new Set(idsOf(row).map((id) => reviews.value(id, "verdict")));
    return all.has("true") && all.has("false")
      ? "mixed"
      : (["true", "false", "unsure"].find((one) => all.has(one)) ?? "");
  }

  // Tables of release 1 lack the column.
  const isSourceGuessed = ({ cells, scene }) => cells.source_guessed ?? ("peak" in cells && scene.wind.direction === null);

  function labelOf(row) {
    const guess = row === state.selected && isSourceGuessed(row) && "guessed source";
    return [numberOf(row), GLYPHS[verdictOf(row)], guess].filter(Boolean).join(" ");
  }

  function valueOf(row, name) {
    if (name === "verdict") return verdictOf(row);
    return name === "note" && row.list === main && isReviewed ? reviews.value(row.cells.id, "note") : row.cells[name];
  }

  // What a row of any list stands for on the map.
  const ofSite = new Map();
  for (const row of main.rows)
    (ofSite.get(row.cells.site) ?? ofSite.set(row.cells.site, []).get(row.cells.site)).push(row);
  function objectsOf(row) {
    if (row.runs) return [row];
    return row.members
      ? ofSite.get(row.cells.id)
      : (row.scene?.rows.filter((own) => own.list === main && isOfMaterial(own)) ?? []);
  }

  const isOfMaterial = ({ cells }) =>
    !state.materials.size || !("target" in cells) || state.materials.has(cells.target);

  function passes(row) {
    const words = $("#words").value.trim().toLowerCase();
    const texts = words && [...Object.values(row.cells), valueOf(row, "note")].filter((own) => typeof own === "string");
    const hasVerdict = $("#verdicts").value === "any" || !idsOf(row).length || verdictOf(row) === $("#verdicts").value;
    const hasChange = !$("#changes").value || !idsOf(row).length || row.cells.change === $("#changes").value;
    const hasWords = !words || texts.some((text) => text.toLowerCase().includes(words));
    return isOfMaterial(row) && hasVerdict && hasChange && hasWords;
  }

  // Empty cells come last either way.
  function compare(first, second) {
    const [a, b] = [first, second].map((row) => valueOf(row, state.order.name) ?? "");
    if (a === "" || b === "") return (a === "") - (b === "");
    return state.order.sign * (typeof a === "number" && typeof b === "number" ? a - b : String(a).localeCompare(b));
  }

  // A verdict never calls this, so that marking an object moves no row.
  function applyFilter() {
    visible = state.list.rows.filter(passes);
    if (state.order) visible.sort(compare);
    const leading = visible.find((row) => objectsOf(row).includes(state.selected));
    select(leading ?? visible[0], leading && state.selected);
    for (const button of $("#materials").children) button.ariaPressed = state.materials.has(button.value);
  }

  function select(row, object) {
    state.current = row;
    state.selected = object ?? (row && objectsOf(row)[0]) ?? null;
    state.page = Math.floor(Math.max(visible.indexOf(row), 0) / PAGE_ROWS);
    showEvidence();
    showReviews();
    const [line, box] = [$("tr[aria-selected=true]"), $(".scroll")];
    if (line) {
      const highest = line.offsetTop - $("thead").offsetHeight;
      box.scrollTop = Math.min(highest, Math.max(box.scrollTop, line.offsetTop + line.offsetHeight - box.clientHeight));
    }
    if (notebook) return notebook.onSelect(state.selected);
    const place = [
      state.list.title,
      state.selected?.cells.id,
      [...state.materials],
      state.order,
      $("#words").value,
      $("#verdicts").value,
      $("#changes").value,
    ];
    try {
      sessionStorage.setItem(placeKey, JSON.stringify(place));
    } catch {}
  }

  function onPick(object, pixel) {
    if (object)
      select(
        visible.find((row) => objectsOf(row).includes(object)),
        object,
      );
    else notebook?.onPixel(pixel);
  }

  function step(count) {
    const row = visible[Math.max(0, Math.min(visible.length - 1, visible.indexOf(state.current) + count))];
    if (row) select(row);
  }

  const swatch = (name) => make("i", { className: "swatch", style: `background: ${colours.get(name) ?? "none"}` });
  const heading = ({ name, unit }) =>
    (name === "number" ? "#" : name.replaceAll("_", " ")) + (unit ? ` (${unit})` : "");
  const terms = (pairs) => pairs.flatMap(([term, text]) => [make("dt", {}, term), make("dd", {}, text)]);

  function showList(list) {
    state.list = list;
    for (const tab of $("#tabs").children) tab.ariaSelected = tab.value === list.title;
    const sort = (name) => {
      state.order = { name, sign: state.order?.name === name ? -state.order.sign : 1 };
      applyFilter();
      select(visible[0]);
    };
    const header = (column) =>
      make("th", { title: column.meaning }, make("button", { onclick: () => sort(column.name) }, heading(column)));
    $("thead").replaceChildren(make("tr", {}, ...state.list.columns.map(header)));
    $("#columns").replaceChildren(
      ...terms(state.list.columns.filter((own) => own.meaning).map((own) => [heading(own), own.meaning])),
    );
    const kept = list === main ? "the best of each material" : "the best";
    const limit =
      list.total > list.rows.length
        ? `This page holds ${counted(list.rows.length, "rows")} of ${list.total.toLocaleString("en")}: ${kept}.`
        : "";
    $("#about-list").replaceChildren(make("strong", {}, limit), " ", HINTS[list.title] ?? "");

    const counts = new Map();
    for (const { cells } of list.rows.some((row) => row.runs) ? list.rows : main.rows)
      counts.set(cells.target, (counts.get(cells.target) ?? 0) + 1);
    const mapped = list === main ? data.scenes.flatMap((scene) => scene.materials ?? []) : [];
    const toggle = (name) => {
      if (!state.materials.delete(name)) state.materials.add(name);
      applyFilter();
    };
    const button = (name) =>
      make(
        "button",
        { value: name, onclick: () => toggle(name) },
        swatch(name),
        name,
        make("small", {}, counts.get(name) ?? 0),
      );
    $("#materials").replaceChildren(
      ...[...new Set([...counts.keys(), ...mapped, ...state.materials])].filter(Boolean).map(button),
    );
    applyFilter();
  }

  function showTable() {
    const cell = (row, column) => {
      const value = valueOf(row, column.name);
      if (column.name === "number") return make("td", { className: "number" }, numberOf(row));
      if (column.name === "target")
        return make("td", { className: "name" }, make("span", {}, swatch(value), value ?? ""));
      if (column.name === "verdict") {
        const isPending = idsOf(row).some(reviews.isPending);
        return make(
          "td",
          { className: `verdict ${value}` },
          value && `${GLYPHS[value]} ${value}`,
          isPending ? make("small", {}, "in browser") : "",
        );
      }
      return make(
        "td",
        { className: typeof value === "number" ? "number" : "name" },
        make("span", {}, cellText(value, column)),
      );
    };
    const choose = (row) => {
      select(row);
      if (!row.runs && row.scene) map.showScene(row.scene);
      if (state.selected && $("#evidence").offsetLeft === $("#list").offsetLeft) $("#evidence").scrollIntoView();
    };
    const line = (row) =>
      make(
        "tr",
        { ariaSelected: row === state.current, onclick: () => choose(row) },
        ...state.list.columns.map((own) => cell(row, own)),
      );
    const first = state.page * PAGE_ROWS;
    const rows = visible.slice(first, first + PAGE_ROWS);
    $("tbody").replaceChildren(...rows.map(line));
    state.list.columns.forEach(({ name }, at) => {
      $("thead tr").cells[at].ariaSort =
        name === state.order?.name ? (state.order.sign > 0 ? "ascending" : "descending") : null;
    });
    $("#pages output").value = rows.length ? `${first + 1}–${first + rows.length} of ${visible.length}` : "No rows";
    $("#earlier").hidden = $("#later").hidden = visible.length <= PAGE_ROWS;
  }

  function remarksOn(row) {
    const { speed, direction } = row.scene.wind;
    const isPlume = "peak" in row.cells;
    return [
      row.cells.reason && `Rejected: ${row.cells.reason}.`,
      isSourceGuessed(row) &&
        (direction === null
          ? "The source is a guess, at the plume's densest end: this page knows of no wind direction."
          : "The source is a guess: the plume is faint, or comes from the scene's edge or a mask."),
      isPlume && speed && `The rate is for a wind of ${cellText(speed)} m/s.`,
      isPlume && !("rate" in row.cells) && "An emission rate needs the wind's speed and the size of a pixel.",
      row.cell > 1 && `To keep this page small, the outline is drawn in cells of ${row.cell} × ${row.cell} pixels.`,
      !row.plot && "No spectra are stored for this row.",
    ].filter(Boolean);
  }

  function showCharts() {
    const { site, change } = state.selected?.cells ?? {};
    $("#history").replaceChildren(...historyOf(site, change, data, arrays, $("#remarks").clientWidth - 124));
    showPlots(state.selected);
  }

  function showEvidence() {
    const row = state.selected;
    const badge =
      row?.list &&
      make("span", { className: "badge", style: `background: ${colours.get(row.cells.target)}` }, numberOf(row));
    const nothing = data.canProbe ? "Click a pixel. Hold Ctrl to zoom by scrolling." : "Nothing is selected.";
    $("#evidence h2").replaceChildren(badge || "", row ? (row.message ?? row.cells.target ?? "") : nothing);
    $("#remarks").replaceChildren(
      ...(row ? remarksOn(row) : []).map((text) => make("p", { className: "remark" }, text)),
    );
    showCharts();
    $("#facts").hidden = !row;
    $("#sightings").replaceChildren();
    if (!row) return;
    const isListed = ({ name }) =>
      name in row.cells && !["number", "target", "verdict", "note", "reason"].includes(name);
    $("#facts dl").replaceChildren(
      ...terms(
        (row.list?.columns ?? []).filter(isListed).map((own) => [heading(own), cellText(row.cells[own.name], own)]),
      ),
    );
    const scale =
      row.gas && make("i", { className: "scale", style: `background: linear-gradient(90deg, ${GAS_COLOURS})` });
    const side = `${surroundings(row).width} pixels across`;
    $("#facts figcaption").replaceChildren(
      ...(row.gas ? [scale, `0 to ${cellText(gasOf(row).highest)} ppm·m; `] : []),
      side,
    );

    const others = (row.cells.site && ofSite.get(row.cells.site)) || [];
    const sighting = (own) => {
      const { time, scene, fraction, rate, pixels } = own.cells;
      const amount = (fraction && `${cellText(fraction, { unit: "%" })}%`) || (rate && `${cellText(rate)} kg/h`);
      const text = [numberOf(own), time ?? scene, amount, counted(pixels, "pixels")].filter(Boolean).join(" · ");
      return make("button", { ariaPressed: own === row, onclick: () => onPick(own) }, text);
    };
    const byTime = others.slice().sort((a, b) => (a.cells.time ?? "").localeCompare(b.cells.time ?? ""));
    if (others.length > 1) $("#sightings").append(make("h3", {}, "Sightings at this site"), ...byTime.map(sighting));
  }

  // All that a verdict changes.
  function showReviews() {
    const [id] = state.selected?.list ? idsOf(state.selected) : [];
    $("#review").hidden = !id;
    for (const button of root.querySelectorAll("#review button"))
      button.ariaPressed = button.value === reviews.value(id, "verdict");
    if ($("#note").value !== reviews.value(id, "note")) $("#note").value = reviews.value(id, "note");
    const held = reviews.inResults(id, "verdict").value;
    const onlyHere = `Only in this browser. The results hold ${held ? `"${held}"` : "no verdict"}.`;
    $("#review output").value = reviews.isPending(id)
      ? onlyHere
      : held
        ? "The results hold this verdict."
        : "It has no verdict yet.";
    $("#saving").hidden = !reviews.advice();
    $("#saving output").value = reviews.advice();
    showTable();
    // The material map knows nothing of changes, so it shows no material while they are filtered.
    const materials = $("#changes").value ? new Set([null]) : state.materials;
    map.show({ rows: visible.flatMap(objectsOf), selected: state.selected, materials });
  }

  function showMessages() {
    const line = ([, text, scenes]) => {
      const where = scenes.length > 2 ? `In ${scenes.length} scenes` : scenes.join(" and ");
      return make("p", { title: scenes.join("\n") }, where && scenes.length < data.scenes.length ? `${where}: ${text}` : text);
    };
    const ofLevel = (level) => data.messages.filter(([own]) => own === level);
    const isNew = ([, text]) => !data.messages.some(([level, other]) => level !== "note" && other.includes(text));
    const wrong = ofLevel("wrong").map(line);
    if (wrong.length) $("#messages").append(make("div", { className: "message wrong", role: "alert" }, ...wrong));
    for (const [level, messages] of [
      ["warning", ofLevel("warning")],
      ["note", ofLevel("note").filter(isNew)],
    ]) {
      const summary = make("summary", {}, counted(messages.length, `${level}s`));
      const open = level === "warning" || !matchMedia("(max-width: 800px)").matches;
      const details = make("details", { className: `message ${level}`, open }, summary, ...messages.map(line));
      if (messages.length) $("#messages").append(details);
    }
  }

  function giveVerdict(verdict) {
    if (!$("#review").hidden)
      reviews.change(state.selected, "verdict", verdictOf(state.selected) === verdict ? "" : verdict);
  }

  const KEYS = {
    arrowdown: () => step(1),
    arrowup: () => step(-1),
    j: () => step(1),
    k: () => step(-1),
    t: () => giveVerdict("true"),
    f: () => giveVerdict("false"),
    u: () => giveVerdict("unsure"),
    n: () => $("#note").focus({ preventScroll: true }),
    z: () => map.zoomTo(state.selected),
  };
  (notebook ? root : document).addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    const isTyping = event.target.matches("input, select");
    if (isTyping && ["enter", "escape"].includes(key)) root.focus({ preventScroll: true });
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(KEYS, key)) return;
    event.preventDefault();
    KEYS[key]();
  });
  for (const button of root.querySelectorAll("#review button")) button.onclick = () => giveVerdict(button.value);
  $("#note").oninput = () => reviews.change(state.selected, "note", $("#note").value);
  $("#save").onclick = reviews.save;
  $("#words").oninput = $("#verdicts").onchange = $("#changes").onchange = applyFilter;
  $("#previous").onclick = () => step(-1);
  $("#next").onclick = () => step(1);
  $("#earlier").onclick = () => select(visible[Math.max(state.page - 1, 0) * PAGE_ROWS]);
  $("#later").onclick = () => select(visible[(state.page + 1) * PAGE_ROWS] ?? visible.at(-1));
  new ResizeObserver(showCharts).observe($("#remarks"));

  const found = main.total
    ? counted(main.total, main.title.toLowerCase())
    : main.title && `No ${main.title.toLowerCase()} were found`;
  $("h1").textContent = data.title;
  $("#summary").textContent = [found, ...data.summary].filter(Boolean).join(" · ");
  $("#settings").append(...terms(Object.entries(data.settings)));
  for (const details of $("footer").children) details.open = !notebook;
  $("#settings").parentElement.hidden = !$("#settings").children.length;
  $("#verdicts").hidden = !isReviewed;
  $("#changes").hidden = !main.rows.some((row) => row.cells.change);
  $("#list").hidden = $("#filters").hidden = $("footer").hidden = !data.lists.length;
  const open = (list) => {
    state.order = null;
    showList(list);
  };
  const tab = (list) =>
    make(
      "button",
      { role: "tab", value: list.title, onclick: () => open(list) },
      list.title,
      make("small", {}, list.total.toLocaleString("en")),
    );
  $("#tabs").append(...data.lists.map(tab));
  showMessages();

  // A reload returns to the same place.
  let list = data.lists.find((own) => own.rows.length && own.title !== "Scenes") ?? main;
  try {
    const [title, id, materials, order, words, verdict, change] = JSON.parse(sessionStorage.getItem(placeKey));
    list = data.lists.find((own) => own.title === title && own.rows.length) ?? list;
    const selected = [...list.rows, ...main.rows].find((row) => row.runs && row.cells.id === id);
    Object.assign(state, { selected, order, materials: new Set(materials.filter((name) => colours.has(name))) });
    $("#words").value = words;
    $("#verdicts").value = verdict;
    $("#changes").value = (!$("#changes").hidden && change) || "";
  } catch {}
  showList(list);

  return {
    selectId(id) {
      const row = visible.find((own) => own.cells.id === id);
      if (row && row !== state.selected) select(row);
    },
    // A pixel that the notebook's kernel has read.
    async showPixel(detail) {
      if (!detail.lists) return $("#evidence h2").replaceChildren(detail.message);
      const row = {
        ...detail.lists[0].rows[0],
        arrays: await unpack(detail.arrays),
        scene: data.scenes[0],
        message: detail.message,
      };
      const isThere = ({ cells }) => cells.row === row.cells.row && cells.col === row.cells.col;
      const listed = [state.selected, ...visible].find((own) => own?.list && isThere(own));
      select(listed, listed ? Object.assign(listed, { message: detail.message }) : row);
    },
  };
}
