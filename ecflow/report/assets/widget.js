
// The viewer in a notebook. A shadow root keeps its style and the notebook's apart.
async function render({ model, el }) {
  const data = structuredClone(model.get("_data"));
  const host = el.appendChild(make("div"));
  host.dataset.lmSuppressShortcuts = "true";
  host.attachShadow({ mode: "open" }).append(make("style", {}, model.get("_style")));
  let isReady = false;

  function tell(name, value) {
    model.set(name, value);
    model.save_changes();
  }

  const viewer = await showViewer(host.shadowRoot, data, {
    onPixel: (pixel) => data.canProbe && tell("pixel", pixel),
    onSelect(row) {
      if (!row?.list || (!isReady && (model.get("selected") || model.get("pixel").length))) return;
      tell("selected", row.cells.id ?? "");
      tell("pixel", [row.cells.row, row.cells.col]);
    },
  });
  isReady = true;
  const showPixel = () => model.get("_detail").message && viewer.showPixel(model.get("_detail"));
  const selectId = () => viewer.selectId(model.get("selected"));
  model.on("change:_detail", showPixel);
  model.on("change:selected", selectId);
  showPixel();
  selectId();
}

export default { render };
