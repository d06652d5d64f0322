"""The false-alarm rate that `find` delivers on real scenes, over the rate that was asked."""

import warnings

import numpy as np
from scipy import io, ndimage

import ecflow
from benchmarks.detection import SCENES, scene_file
from benchmarks.harness import publish
from benchmarks.real_data import DATA, require_data

DETECTORS = ["auto", "ace", "mf", "ec-ftmf", "ec-2spade", "rx"]
RATES = (1e-2, 1e-3, 1e-4)


def excess(scene: str) -> np.ndarray:
    """The rate delivered over that asked, on (rate, detector)."""
    stored = io.loadmat(scene_file(DATA / "scenes", scene))
    cube = stored["data"]
    truth = stored["map"] > 0
    result = ecflow.detect(cube, cube[truth].mean(axis=0), detectors=DETECTORS)[["score", "nu"]].compute()
    scores = result["score"].values[:, 0, ~ndimage.maximum_filter(truth, 3)]
    ratios = []
    for pfa in RATES:
        fits = ecflow.find(result, pfa=pfa, detector="all").attrs["calibration"]
        thresholds = np.array([[fit["threshold"]] for fit in fits])
        ratios.append((scores >= thresholds).mean(axis=1) / pfa)
    return np.array(ratios)


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    by_rate = np.stack([excess(scene) for scene in SCENES], axis=-1)
    rows = [
        [f"{pfa:g}", *(f"{np.median(scenes):.1f} ({scenes.max():.0f})" for scenes in by_detector)]
        for pfa, by_detector in zip(RATES, by_rate, strict=True)
    ]
    publish("calibration-real", ["Rate asked", *(f"`{name}`" for name in DETECTORS)], rows)
