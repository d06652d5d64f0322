"""Every detector's scores on seeded scenes. `python -m tests.release.pinned_scores [CASE...]` pins what is new.

A pin is named by its recipe's version. Scores may therefore move only if that version rises.
"""

import json
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import ecflow
from ecflow.version import ENGINE_VERSION
from tests.reference import TWELVE

PINNED = Path(__file__).with_name("scores.npz")
# More pixels than any recipe's sample takes, so that the sizes of those samples are pinned too.
SHAPE, BANDS = (136, 128), 20
FITTED = ["auto", "robust-mf", "quiet-ftmf"]
SAMPLED = [*FITTED, "np-amf"]
FIRST_RELEASE = [
    *TWELVE,
    *("clairvoyant(alpha=0.2, beta=0.8)", "full-pixel", "penalized", "bayes", "fusion", *SAMPLED),
]
CLASSICAL = ["sam", "cem", "osp", "tcimf"]


def uneven_scene(unevenness=1.0):
    """Dark, quiet water beside bright, noisy land. Gives the cube, two targets, and the pixels that hold them."""
    rng, along = np.random.default_rng(11), np.linspace(0, 1, BANDS)
    covers = np.array([0.06 - 0.05 * along, 0.08 + 0.4 / (1 + np.exp(14 - 40 * along)), 0.2 + 0.3 * along])
    fields = gaussian_filter(rng.standard_normal((*SHAPE, 3)), (7, 7, 0))
    shares = np.exp(3 * fields / fields.std())
    ground = shares / shares.sum(axis=2, keepdims=True) @ covers * rng.lognormal(0, 0.08, (*SHAPE, 1))
    targets = np.array([0.3 + 0.12 * np.sin(11 * along), 0.45 - 0.25 * np.exp(-(((along - 0.6) / 0.1) ** 2))])
    places = rng.choice(SHAPE[0] * SHAPE[1], 120, replace=False)
    fractions, shades = rng.uniform(0, 1, (2, len(places), 1)) ** 2
    flat = ground.reshape(-1, BANDS)
    flat[places] = flat[places] * (1 - fractions) * (1 - shades / 2) + fractions * targets[places % 2]
    brightness = ground.mean(axis=2, keepdims=True) / ground.mean()
    spread = 0.004 * brightness**unevenness * np.sqrt(8 / rng.chisquare(8, (*SHAPE, 1)))
    return ground + spread * rng.standard_normal(ground.shape), targets, places


def corner(rows, columns, bands=slice(None)):
    """So few pixels, or bands, that the recipes' lower limits apply."""
    cube, targets, _ = uneven_scene()
    return cube[:rows, :columns, bands], targets[:, bands], np.arange(min(rows * columns, 120))


def below_zero():
    cube, targets, places = uneven_scene()
    return cube - 0.1, targets - [[0.1], [0.6]], places


def fields(largest):
    """Four plain covers. The largest is a target, and the smallest holds a little more, and less, than ¾ of others."""
    rng = np.random.default_rng(12)
    covers = 0.4 + 0.03 * rng.standard_normal((4, BANDS))
    shares = np.array([largest, *(1 - largest) * np.array([0.45, 0.35, 0.2])])
    labels = rng.permutation(
        np.repeat(np.arange(4), np.diff((3600 * shares.cumsum()).round(), prepend=0).astype(int))
    )
    cube = covers[labels].reshape(60, 60, BANDS) + 0.004 * rng.standard_normal((60, 60, BANDS))
    mean = cube.mean(axis=(0, 1))
    return (
        cube,
        np.array([covers[0], *(mean + (covers[3] - mean) / share for share in (0.79, 0.71))]),
        np.arange(120),
    )


def steady_noise():
    """Noise of one length in every pixel, so that the residual energy hardly varies."""
    rng = np.random.default_rng(13)
    noise = rng.standard_normal((50, 50, BANDS))
    cube = 0.4 + 0.01 * noise / np.linalg.norm(noise, axis=2, keepdims=True)
    targets = 0.4 + 0.02 * rng.standard_normal((2, BANDS))
    cube[0, :20] += np.linspace(0, 1.3, 20)[:, None] * (targets[0] - cube[0, :20])
    return cube, targets, np.arange(120)


def outliers():
    """A tail so heavy that np-amf takes its widest kernels."""
    cube, targets, places = corner(50, 50)
    rng = np.random.default_rng(14)
    return cube + 0.002 * rng.standard_normal(cube.shape) / rng.chisquare(1.5, (50, 50, 1)), targets, places


LOCAL = {"background": "local", "window": 15, "guard": 3}
CONFUSER = {"confusers": np.linspace(0.2, 0.5, BANDS)}
# By name: the scene, the detectors, and other options.
CASES = {
    "uneven": (uneven_scene, FIRST_RELEASE, {}),
    "uneven-local": (uneven_scene, FITTED, LOCAL),
    f"multiscale-{ENGINE_VERSION}": (partial(corner, 60, 60), ["auto", "ace"], {"background": "multiscale"}),
    "half-even": (partial(uneven_scene, 0.12), FITTED, {}),
    "loaded": (uneven_scene, ["auto"], {"loading": 0.01}),
    "63-pixels": (partial(corner, 7, 9), SAMPLED, {}),
    "64-pixels": (partial(corner, 8, 8), SAMPLED, {}),
    "300-pixels": (partial(corner, 15, 20), SAMPLED, {}),
    "three-bands": (partial(corner, 60, 60, np.s_[::7]), SAMPLED, {}),
    "below-zero": (below_zero, ["robust-mf"], {}),
    "fields": (partial(fields, 0.47), ["robust-mf", "np-amf"], {}),
    "mostly-target": (partial(fields, 0.53), ["robust-mf"], {}),
    "steady-noise": (steady_noise, SAMPLED, {}),
    "outliers": (outliers, ["np-amf"], {}),
    "classical": (uneven_scene, CLASSICAL, CONFUSER),
    "classical-local": (partial(corner, 30, 30), CLASSICAL, CONFUSER | LOCAL),
}


@cache
def current(case):
    """By the name of each pin: score, α and β at the pixels with targets, and at others."""
    scene, detectors, options = CASES[case]
    cube, targets, places = scene()
    result = ecflow.detect(cube, targets, detectors=detectors, **options).compute()
    versions = json.loads(result.attrs["settings"])["recipe_versions"]
    layers = result[["score", "alpha", "beta"]].to_dataarray().values
    picked = layers.reshape(*layers.shape[:3], -1)[..., np.r_[places, 5 : cube[..., 0].size : 211]]
    return {f"{case} {name} {versions.get(name, 1)}": picked[:, i] for i, name in enumerate(detectors)}


if __name__ == "__main__":
    pinned = dict(np.load(PINNED)) if PINNED.exists() else {}
    found = {name: layers for case in sys.argv[1:] or CASES for name, layers in current(case).items()}
    np.savez_compressed(PINNED, **found | pinned)
