"""What a notebook waits for on a large scene, and the memory that its plots take."""

import sys

import xarray as xr

import ecflow
import ecflow.accessor
from benchmarks.harness import best_times, publish, run_measured, scratch, target_spectrum, write_envi

SHAPE = (2000, 1700, 224)  # 3 GB
PLOT = """
import sys, matplotlib; matplotlib.use("agg")
import ecflow, ecflow.accessor
ecflow.open_scene(sys.argv[1]).isel(y=slice(int(sys.argv[2]))).ecflow.plot_rgb().figure.canvas.draw()
"""


def main() -> None:
    import matplotlib

    matplotlib.use("agg")
    with scratch() as folder:
        header, target = write_envi(folder / "scene", SHAPE), target_spectrum(SHAPE[2])
        scene = ecflow.open_scene(header)
        known = scene.ecflow.statistics().compute()

        def corner() -> xr.Dataset:
            return scene.ecflow.detect(target, background=known).isel(y=slice(200), x=slice(200))

        viewer, rows = scene.ecflow.explore(), iter(range(0, SHAPE[0], 97))
        jobs = {
            "Scores on a 200 × 200 corner, with known statistics": lambda: corner()["score"].compute(),
            "The same as a plot, with its detections": lambda: (
                corner().ecflow.plot_scores().figure.canvas.draw()
            ),
            "The whole scene in colour": lambda: scene.ecflow.plot_rgb().figure.canvas.draw(),
            "A click on the interactive map": lambda: viewer.set_state({"pixel": [next(rows), 5]}),
        }
        times = best_times(*jobs.values())
        publish(
            "notebook-time", ["Step", "Seconds"], [[n, f"{t:.2f}"] for n, t in zip(jobs, times, strict=True)]
        )
        peaks = [
            [
                f"{height * SHAPE[1] * SHAPE[2] * 4 / 1e9:.1f}",
                f"{run_measured([sys.executable, '-c', PLOT, header, height])[1]:.0f}",
            ]
            for height in (SHAPE[0] // 4, SHAPE[0] - 1)
        ]
        publish("notebook-memory", ["GB plotted in colour", "Peak MB"], peaks)


if __name__ == "__main__":
    main()
