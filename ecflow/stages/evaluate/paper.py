"""The simulation behind Figures 1 and 2 of Theiler's paper, and what the paper says of them, put to its curves."""

from collections import defaultdict
from collections.abc import Iterator
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr

from ecflow.backgrounds.ellipsoid import Ellipsoid
from ecflow.backgrounds.implants import Ground
from ecflow.backgrounds.projections import Projections, Request
from ecflow.backgrounds.whitening import Whitener
from ecflow.detectors.base import Scorer
from ecflow.detectors.choice import choose_detectors
from ecflow.errors import EcflowError
from ecflow.graph.tasks import Graph
from ecflow.kernels.blas import single_threaded
from ecflow.model.targets import Solids
from ecflow.stages.evaluate.curves import Roc, pfa_grid
from ecflow.stages.find.histogram import Histogram

BANDS, NU, MEAN = 10, 10.0, 2.0
FIGURES = {1: (15.0, 0.2), 2: (5.0, 0.6)}  # the target's distance T, and α
BETAS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
PRINTED = ", printed"  # with α free to go negative, as the paper prints it
DETECTORS = (
    *("amf", "ec-amf", "ftmf", "ec-ftmf", "2spade", "ec-2spade"),
    *(f"2spade{PRINTED}", f"ec-2spade{PRINTED}", "clairvoyant"),
)
LEAST_PAIRS, MOST_PAIRS, MOST_TRIALS = 1000, 10**9, 100

# The formulas' temporaries stay in cache for a batch. The seeds go by task, so no scheduler changes the draw.
_TASK_PAIRS, _BATCH_PAIRS = 2**18, 2**15

# By figure, β, detector and whether the target is present. β is None where the scores do not depend on it.
Counts = dict[tuple[int, float | None, str, bool], Histogram]

PFA = 1e-3
# Detection rates closer than this are called equal, and a detector this close to the clairvoyant nearly optimal.
EQUAL, NEARLY_OPTIMAL = 0.01, 0.05
_GAUSSIAN = ("amf", "ftmf", "2spade")


def simulate(pairs: int = 10**7, trials: int = 3, seed: int = 0) -> xr.Dataset:
    """Detection rates `pd` on (figure, beta, detector, trial, pfa), from matched pairs on a t background."""
    for name, value, least, most in (
        ("pairs", pairs, LEAST_PAIRS, MOST_PAIRS),
        ("trials", trials, 1, MOST_TRIALS),
        ("seed", seed, 0, 2**63),
    ):
        if not isinstance(value, Integral) or not least <= value <= most:
            raise EcflowError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    graph, grid, curves = Graph(), pfa_grid(pairs), []
    for trial in range(trials):
        parts = [
            graph.add(
                "simulate", len(graph.tasks), _count, min(_TASK_PAIRS, pairs - start), (seed, trial, start)
            )
            for start in range(0, pairs, _TASK_PAIRS)
        ]
        counts = graph.merge("merge", parts, _merge, first=len(graph.tasks))
        curves.append(graph.add("rates", trial, _rates, counts, grid))
    distances, alphas = zip(*FIGURES.values(), strict=True)
    return xr.Dataset(
        {"pd": (("figure", "beta", "detector", "trial", "pfa"), np.stack(graph.gather(curves), axis=-2))},
        {"figure": list(FIGURES), "beta": list(BETAS), "detector": list(DETECTORS), "pfa": grid}
        | {"distance": ("figure", list(distances)), "alpha": ("figure", list(alphas))},
        {"pairs": pairs, "seed": seed},
    )


def _count(pairs: int, seed: tuple[int, ...]) -> Counts:
    rng = np.random.default_rng(seed)
    mean = np.full(BANDS, MEAN)
    pixels = rng.standard_normal((pairs, BANDS))
    pixels *= np.sqrt((NU - 2) / rng.chisquare(NU, (pairs, 1)))
    pixels += mean
    background = Ellipsoid(mean, Whitener.of(np.eye(BANDS)), pairs, NU)
    scorers = {
        name: choose_detectors(name.removesuffix(PRINTED), Solids, not name.endswith(PRINTED))[0].scorer()
        for name in DETECTORS[:-1]
    }
    counts: Counts = {}
    for figure, (distance, alpha) in FIGURES.items():
        target = mean + distance * np.eye(BANDS)[0]
        with single_threaded():
            starts = range(0, pairs, _BATCH_PAIRS)
            request = Request(Solids(["target"], target[None]))
            absent = [background.projections(pixels[i : i + _BATCH_PAIRS], request) for i in starts]
        counts |= {(figure, None, name, False): h for name, h in _histograms(scorers, iter(absent)).items()}
        for beta in BETAS:
            (clairvoyant,) = choose_detectors(f"clairvoyant(alpha={alpha}, beta={beta})", Solids)
            knowing = {"clairvoyant": clairvoyant.scorer()}
            present = (Ground.whole(batch).implanted(0, alpha, beta, target) for batch in absent)
            counts |= {
                (figure, beta, name, False): h for name, h in _histograms(knowing, iter(absent)).items()
            }
            counts |= {
                (figure, beta, name, True): h for name, h in _histograms(scorers | knowing, present).items()
            }
    return counts


def _histograms(scorers: dict[str, Scorer], batches: Iterator[Projections]) -> dict[str, Histogram]:
    scores = defaultdict(list)
    for batch in batches:
        for name, scorer in scorers.items():
            scores[name].append(scorer(batch).score[0].astype(np.float32))
    return {name: Histogram.of(np.concatenate(parts)) for name, parts in scores.items()}


def _merge(parts: list[Counts]) -> Counts:
    return {key: Histogram.merge([part[key] for part in parts]) for key in parts[0]}


def _rates(counts: Counts, grid: np.ndarray) -> np.ndarray:
    def curve(figure: int, beta: float, name: str) -> np.ndarray:
        absent = counts[figure, beta if name == "clairvoyant" else None, name, False]
        return Roc.of(absent, counts[figure, beta, name, True]).pd_at(grid)

    return np.array(
        [[[curve(figure, beta, name) for name in DETECTORS] for beta in BETAS] for figure in FIGURES]
    )


class Claim(NamedTuple):
    claim: str
    holds: bool
    evidence: str


def detection_rates(curves: xr.Dataset) -> xr.DataArray:
    """At a false-alarm rate of `PFA`, averaged over the trials."""
    return curves["pd"].sel(pfa=PFA, drop=True).mean("trial")


def check_claims(curves: xr.Dataset) -> list[Claim]:
    """With 2SPADE and EC-2SPADE as the paper prints them."""
    rates = detection_rates(curves).drop_sel(detector=["2spade", "ec-2spade"])
    rates["detector"] = [name.removesuffix(PRINTED) for name in rates["detector"].values]
    optimal, rates = rates.sel(detector="clairvoyant", drop=True), rates.drop_sel(detector="clairvoyant")
    return [
        *_trends(rates, optimal),
        *_rankings(rates),
        *_optimality(rates, optimal),
        _spread(curves),
    ]


def _trends(rates: xr.DataArray, optimal: xr.DataArray) -> Iterator[Claim]:
    for figure in (1, 2):
        best = optimal.sel(figure=figure)
        hardest = float(best.idxmin())
        yield Claim(
            f"Figure {figure}: detection gets harder as β grows",
            bool((best.diff("beta") <= EQUAL).all()),
            f"the clairvoyant detects {best[0]:.2f} at β = 0.3, {best.min():.2f} at {hardest} and {best[-1]:.2f} at 1",
        )
    gains = np.array([rates.sel(detector=f"ec-{name}") - rates.sel(detector=name) for name in _GAUSSIAN])
    better, worse = (gains > EQUAL).sum(), (gains < -EQUAL).sum()
    yield Claim(
        "EC detectors generally beat their Gaussian counterparts",
        bool(better > gains.size / 2),
        f"better in {better} of {gains.size} comparisons, and worse in {worse}, by up to {-gains.min():.2f}",
    )


def _rankings(rates: xr.DataArray) -> Iterator[Claim]:
    def leads(claim: str, figure: int, betas: list[float], name: str, over: list[str] | None = None) -> Claim:
        panels = rates.sel(figure=figure, beta=betas)
        rivals = panels.drop_sel(detector=name) if over is None else panels.sel(detector=over)
        margins = panels.sel(detector=name) - rivals.max("detector")
        closest = margins.idxmin().item()
        rival = rivals.sel(beta=closest)
        own = panels.sel(detector=name, beta=closest)
        evidence = f"{own:.2f} against {rival.max():.2f} for {rival.idxmax().item()}"
        return Claim(
            f"Figure {figure}: {claim}", bool(margins.min() > -EQUAL), f"at β = {closest}, {evidence}"
        )

    others = ["amf", "ec-amf", "ftmf", "ec-ftmf"]
    yield leads("EC-2SPADE is best at small β", 1, [0.3, 0.4, 0.5], "ec-2spade")
    yield leads("2SPADE is second at small β", 1, [0.3, 0.4, 0.5], "2spade", others)
    ahead = (rates.sel(detector="ec-2spade") - rates.sel(detector="2spade")).sel(
        figure=1, beta=[0.3, 0.4, 0.5]
    )
    yield Claim(
        "Figure 1: EC-2SPADE leads 2SPADE by a considerable margin at small β",
        bool(ahead.mean() > NEARLY_OPTIMAL),
        f"by {ahead[0]:.2f}, {ahead[1]:.2f} and {ahead[2]:.2f} at β = 0.3, 0.4 and 0.5",
    )
    yield leads("EC-FTMF is best as β nears 1 − α", 1, [0.7, 0.8], "ec-ftmf")
    yield leads("EC-AMF is best as β nears 1", 1, [1.0], "ec-amf")
    yield leads("EC-FTMF beats EC-2SPADE for β from 0.3 to 0.5", 2, [0.3, 0.4, 0.5], "ec-ftmf", ["ec-2spade"])
    yield leads("EC-2SPADE is best at β = 0.6", 2, [0.6], "ec-2spade")
    yield leads("EC-AMF beats EC-2SPADE from β = 0.7", 2, [0.7, 0.8, 0.9, 1.0], "ec-amf", ["ec-2spade"])
    ours = rates.sel(detector="ec-2spade")
    margin = (ours - rates.drop_sel(detector="ec-2spade").min("detector")).min()
    yield Claim(
        "EC-2SPADE is never the worst", bool(margin > 0), f"it leads the worst by at least {margin:.2f}"
    )
    floors = rates.sel(detector=["ec-amf", "ec-ftmf"]).min(["figure", "beta"])
    yield Claim(
        "EC-2SPADE is never as bad as EC-AMF at small β, or EC-FTMF at large β",
        bool(ours.min() > floors.max()),
        f"it never falls under {ours.min():.2f}; they fall to {floors[0]:.2f} and {floors[1]:.2f}",
    )


def _optimality(rates: xr.DataArray, optimal: xr.DataArray) -> Iterator[Claim]:
    behind = optimal - rates
    for name, beta in (("ec-ftmf", 0.8), ("ec-amf", 1.0)):
        gap = behind.sel(figure=1, beta=beta, detector=name)
        claim = f"Figure 1: {name.upper()} is nearly optimal at β = {beta}"
        yield Claim(claim, bool(gap < NEARLY_OPTIMAL), f"{abs(gap):.3f} behind the clairvoyant")
    # Where the clairvoyant finds nearly all, so may any detector.
    gaps = behind.sel(detector="ec-2spade").where(optimal < 1 - NEARLY_OPTIMAL / 2)
    yield Claim(
        "EC-2SPADE does not approach the clairvoyant",
        bool(gaps.min() > NEARLY_OPTIMAL),
        f"{gaps.min():.2f} to {gaps.max():.2f} behind, where the clairvoyant detects under {1 - NEARLY_OPTIMAL / 2}",
    )


def _spread(curves: xr.Dataset) -> Claim:
    trials = curves["pd"].sel(pfa=PFA)
    spread = (trials.max("trial") - trials.min("trial")).max()
    evidence = f"at most {spread:.3f} apart over {curves.sizes['trial']} trials"
    return Claim("Trials differ by about the width of a line", bool(spread < 2 * EQUAL), evidence)
