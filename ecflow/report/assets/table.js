// A click on a heading sorts its table, and another reverses it. Cells without a number go last either way.
const collator = new Intl.Collator(undefined, { numeric: true });

for (const heading of document.querySelectorAll("table.sortable th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");

    const compare = (first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
      if (!heading.classList.contains("number")) return sign * collator.compare(a.textContent, b.textContent);
      if (!a.dataset.key || !b.dataset.key) return !a.dataset.key - !b.dataset.key;
      return sign * (a.dataset.key - b.dataset.key);
    };
    body.append(...[...body.rows].sort(compare));
  });
}
