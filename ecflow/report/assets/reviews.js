// Verdicts and notes. Each has the time at which it was given, and the later of the browser's and the results' counts.
// The browser keeps one entry for each object and never drops any, so no tab or copy can undo another's work.
function reviewsOf({ project, file, held }, rows, onChange) {
  const PREFIX = "ecflow-review ";
  const PARTS = ["verdict", "note"];
  const shown = new Set(rows.map((row) => row.cells.id));
  const results = new Map(Object.entries(held));
  const marks = new Map(); // by id: { verdict, note, place, project, saved }, whose parts are { value, time }
  let isKept = true;

  function recall() {
    try {
      for (const key of Object.keys(localStorage).filter((key) => isKept && key.startsWith(PREFIX))) {
        const mark = JSON.parse(localStorage.getItem(key));
        const id = key.slice(PREFIX.length);
        if (shown.has(id) || mark.project === project) marks.set(id, mark);
      }
    } catch {
      isKept = false;
    }
  }

  function keep(id, changes) {
    marks.set(id, { ...marks.get(id), ...changes });
    try {
      localStorage.setItem(PREFIX + id, JSON.stringify(marks.get(id)));
    } catch {
      isKept = false;
    }
  }

  function inResults(id, part) {
    const at = PARTS.indexOf(part);
    return { value: results.get(id)?.[at] ?? "", time: results.get(id)?.[at + 2] ?? 0 };
  }

  function latest(id, part) {
    const own = marks.get(id)?.[part];
    return own?.time > inResults(id, part).time ? own : inResults(id, part);
  }

  const isPending = (id) => PARTS.some((part) => latest(id, part).value !== inResults(id, part).value);
  const pending = () => [...marks.keys()].filter(isPending);
  const placeOf = (row) => [row.scene.key, row.cells.target, row.cells.row, row.cells.col];

  function change(row, part, value) {
    recall();
    const time = Math.max(Date.now(), latest(row.cells.id, part).time + 1);
    keep(row.cells.id, { [part]: { value, time }, place: placeOf(row), project, saved: false });
    onChange();
  }

  // An id changes with an object's peak or its group. A mark that no run has seen yet then moves to what lies there.
  function adopt() {
    for (const id of pending().filter((id) => !shown.has(id))) {
      const [key, target, y, x] = marks.get(id).place;
      const isSameMaterial = ({ cells }) =>
        [cells.spectrum, cells.target, ...String(cells.target).split(" or ")].includes(target);
      const heir = rows.find((row) => key && row.scene.key === key && isSameMaterial(row) && covers(row, x, y));
      if (!heir || marks.has(heir.cells.id)) continue;
      keep(heir.cells.id, { ...marks.get(id), place: placeOf(heir), saved: false });
      keep(id, { project: null });
      marks.delete(id);
    }
  }

  function save() {
    recall();
    // The apostrophe keeps a spreadsheet from running a note as a formula, and the BOM gives the encoding.
    const cell = (text) => `"${text.replace(/^(?=\s*[=+@-])/, "'").replaceAll('"', '""')}"`;
    const lines = [...new Set([...results.keys(), ...marks.keys()])].map((id) => {
      const parts = PARTS.map((part) => latest(id, part));
      const times = parts.map(({ time }) => (time ? new Date(time).toISOString() : ""));
      return [id, ...parts.map(({ value }) => value), ...times].map(cell).join();
    });
    const text = `\ufeff${["id,verdict,note,verdict_time,note_time", ...lines].join("\r\n")}\r\n`;
    make("a", { href: URL.createObjectURL(new Blob([text], { type: "text/csv" })), download: "reviews.csv" }).click();
    for (const id of pending()) keep(id, { saved: true });
    onChange();
  }

  const unsaved = () => pending().filter((id) => !marks.get(id).saved);

  function advice() {
    if (!pending().length) return "";
    const lack = `These results lack your marks on ${counted(pending().length, "objects")}.`;
    const where = isKept ? "They are only in this browser" : "This browser will forget them when the page is closed";
    const remedy = file ? `Put that file at ${file}, and run the search again.` : "";
    return unsaved().length
      ? `${lack} ${where}, so save them. ${remedy}`
      : `${lack} They are only in this browser and in the file that you downloaded. ${remedy}`;
  }

  for (const { cells } of file ? [] : rows) {
    if (cells.verdict || cells.note)
      results.set(cells.id, [String(cells.verdict ?? ""), String(cells.note ?? ""), 1, 1]);
  }
  recall();
  adopt();
  for (const kind of ["storage", "focus"]) {
    addEventListener(kind, () => {
      recall();
      onChange();
    });
  }
  addEventListener("beforeunload", (event) => !isKept && unsaved().length && event.preventDefault());
  const value = (id, part) => latest(id, part).value;
  return { value, inResults, isPending, change, save, advice };
}
