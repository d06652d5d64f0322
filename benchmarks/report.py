"""The size of a full report, and the time that it takes to write and to open."""

from functools import partial

import ecflow
from benchmarks.harness import best_times, publish, scratch
from tests.report.browser import tabs_in
from tests.report.scenes import crowded

REJECTED = 200


def main() -> None:
    rows = []
    with scratch() as folder:
        for count in (200, 2000, 20_000):
            table = crowded(count + REJECTED, 285)[0]
            table["reason"] = [""] * count + ["something else"] * REJECTED
            page = folder / "report.html"
            seconds = best_times(partial(ecflow.write_report, table, page, overwrite=True))
            for browser in ("chromium", "firefox"):
                with tabs_in(browser) as new_tab:
                    seconds += best_times(partial(new_tab().open, page))
            rows.append(
                [f"{count:,}", f"{page.stat().st_size / 1e6:.1f}", *(f"{own:.1f}" for own in seconds)]
            )
    publish("report", ["Objects", "MB", "Seconds to write", "To open in Chromium", "In Firefox"], rows)


if __name__ == "__main__":
    main()
