"""The commands that score a scene, or measure how well detectors do."""

import re
import time
from typing import Annotated, cast

import pandas as pd
import xarray as xr
from typer import Argument, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.messages import printable, shown
from ecflow.errors import EcflowError, warn
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.model.option_kinds import Names, Raster
from ecflow.model.options import Options, option
from ecflow.model.result import Result
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.evaluate.options import EvaluateOptions
from ecflow.storage.locations import redact

TargetFiles = Annotated[list[str] | None, Argument(help="Spectra or libraries.", metavar="[TARGET]...")]
BEST_SHOWN = 5
OBJECTS_SHOWN = 20


class GasFiles(Names):
    metavar = "FILE"


class Positions(Names):
    metavar = "ROW,COL"

    def from_flag(self, value: object) -> list[tuple[int, int]]:
        pixels = []
        for text in cast(list[str], value):
            found = re.fullmatch(r"\s*(\d{1,9})\s*[, ]\s*(\d{1,9})\s*", text)
            if found is None:
                raise EcflowError(f"Cannot read {text!r} as a pixel. Give its row and column, as 33,51.")
            pixels.append((int(found[1]), int(found[2])))
        return pixels


class OtherTargets(Options):
    target_pixel: list[tuple[int, int]] | None = option(
        None, Positions(), "A pixel of the scene as a target, from 0."
    )
    target_region: str | None = option(None, Raster(), "The mean of a masked region as a target.")
    gas: list[str] | None = option(None, GasFiles(), "A gas: its unit absorption spectrum or radiance table.")


def _open_all_targets(
    scene: xr.Dataset,
    files: list[str] | None,
    spectra: SpectraOptions,
    others: OtherTargets,
    gases: GasOptions,
) -> list[xr.DataArray] | None:
    if spectra.arguments() and not files:
        raise EcflowError(
            "--target-name, --target-variable, --target-wavelengths and --target-scale are for a TARGET file. "
            "Give one after the scene."
        )
    if gases.arguments() and not others.gas:
        warn(f"--gas-{min(gases.arguments())} has no effect without --gas.")
    targets = [ecflow.open_targets(path, **spectra.arguments()) for path in files or []]
    targets += [ecflow.target_from_scene(scene, pixel=pixel) for pixel in others.target_pixel or []]
    if others.target_region:
        targets.append(ecflow.target_from_scene(scene, region=others.target_region))
    targets += [ecflow.gas_target(path, **gases.arguments()) for path in others.gas or []]
    return targets or None


def detect(
    scene: flags.Scene,
    targets: TargetFiles = None,
    *,
    output: Annotated[str, flags.output("The Zarr store to write: a path or URL.")],
    detecting: DetectOptions,
    opening: SceneOptions,
    spectra: SpectraOptions,
    others: OtherTargets,
    gases: GasOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    resume: flags.Resume = False,
    zarr_format: Annotated[int, Option(help="2, which GDAL reads, or 3.")] = 2,
) -> None:
    """Score a scene for targets, and write the score maps."""
    start = time.perf_counter()
    opened = ecflow.open_scene(scene, **opening.arguments())
    sought = _open_all_targets(opened, targets, spectra, others, gases)
    result = ecflow.detect(opened, sought, **detecting.arguments())
    with computing(scheduler, resumable=True):
        ecflow.write(result, output, overwrite=overwrite, resume=resume, zarr_format=zarr_format)
    _print_summary(ecflow.open_scores(output), output, time.perf_counter() - start)


def _print_summary(scores: xr.Dataset, store: str, seconds: float) -> None:
    from ecflow.backgrounds.block import Quality
    from ecflow.graph.tasks import compute
    from ecflow.stages.find.histogram import best_pixels

    flags = scores["quality"].data
    fallbacks = int(Quality.THIN_BACKGROUND | Quality.SINGULAR_BACKGROUND)
    skipped, fallen, used, nu = compute(
        (flags | fallbacks != fallbacks).sum(),
        (flags & fallbacks != 0).sum(),
        scores["band_used"].data.sum(),
        scores["nu"].data,
    )
    print(f"Wrote {redact(store)} in {seconds:.1f} s")
    print(f"  pixels      {flags.size - skipped:,} scored of {flags.shape[0]:,} × {flags.shape[1]:,}")
    if fallen:
        print(f"  fallback    {fallen:,} pixels used the global statistics; see `quality`")
    print(f"  bands used  {used} of {scores.sizes['band']}")
    print(f"  ν (nu)      {float(nu):.1f}")
    print(f"  detectors   {', '.join(scores['detector'].values)}")
    for note in Result.of(scores).notes:
        if note not in shown:
            print(f"  note        {printable(note)}")
    print(f"Best pixels by {scores['detector'].values[0]}:\n{'row':>8}{'col':>8}{'score':>12}  target")
    for peak in best_pixels(scores["score"].isel(detector=0), BEST_SHOWN):
        print(
            f"{peak.row:8}{peak.col:8}{peak.score:12.4g}  {printable(scores['target'].values[peak.target])}"
        )


def statistics(
    scenes: Annotated[list[str], Argument(help="Scenes with the same bands.", metavar="SCENE...")],
    *,
    output: Annotated[str, flags.output("The Zarr store to write, for --background.")],
    choosing: Annotated[DetectOptions, "mask", "bands", "transform"],
    opening: SceneOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    resume: flags.Resume = False,
) -> None:
    """Save the background of one scene, or of several pooled."""
    opened = [ecflow.open_scene(path, **opening.arguments()) for path in scenes]
    pooled = ecflow.statistics(opened, **choosing.arguments())
    with computing(scheduler, resumable=True):
        ecflow.write(pooled, output, overwrite=overwrite, resume=resume)
    saved = ecflow.open_statistics(output)[["count", "band_used", "nu"]].compute()
    print(
        f"Wrote {redact(output)}: {int(saved['count']):,} pixels, {int(saved['band_used'].sum())} bands, "
        f"ν (nu) {float(saved['nu']):.1f}"
    )


def evaluate(
    scene: flags.Scene,
    targets: TargetFiles = None,
    *,
    evaluating: EvaluateOptions,
    truth_variable: Annotated[
        str | None, Option(help="The mask's array, in a file that holds several.")
    ] = None,
    output: Annotated[
        list[str] | None,
        flags.output("The curves, as .csv, .nc, .png, .svg or .pdf. Repeatable."),
    ] = None,
    detecting: DetectOptions,
    opening: SceneOptions,
    spectra: SpectraOptions,
    others: OtherTargets,
    gases: GasOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Measure detectors on a scene: with an implanted target, or against a truth mask."""
    from ecflow.report.curves import check_curves_path, write_curves

    for path in output or []:
        check_curves_path(path, overwrite)
    opened = ecflow.open_scene(scene, **opening.arguments())
    sought = _open_all_targets(opened, targets, spectra, others, gases)
    if isinstance(evaluating.truth, str):
        evaluating = evaluating.replace(
            truth=ecflow.open_layer(evaluating.truth, opened, variable=truth_variable)
        )
    with computing(scheduler):
        found = ecflow.evaluate(opened, sought, **evaluating.arguments(), **detecting.arguments())
    for path in output or []:
        write_curves(found, path, overwrite)
    _print_evaluation(found, " ppm·m" if others.gas else "")
    for path in output or []:
        print(f"Wrote {redact(path)}")


def _print_evaluation(found: xr.Dataset, units: str) -> None:
    attrs = found.attrs
    if "alpha" in attrs:
        print(
            f"Implanted α = {attrs['alpha']:g}{units}, β = {attrs['beta']:g} in each of {attrs['pixels']:,} pixels, "
            f"with a blur of {attrs['blur']:g} pixel and the noise {'kept' if attrs['keep_noise'] else 'scaled by β'}."
        )
    if "object" in found.dims:
        print(
            f"The truth has {found.sizes['object']:,} objects in {found['object_pixels'].sum().item():,} pixels."
        )
    print(f"Detection rates are at a false-alarm rate of {attrs['pfa']:g}.")
    if "smallest_alpha" in found:
        print(f"The smallest α is that at which {attrs['wanted_pd']:.0%} of implants are detected.")
    if "smallest_area" in found:
        print(
            "α is the share of the pixel that gets most. With the blur, the target needs that area, in pixels."
        )
    headings = {
        "detection_rate": "detection rate",
        "auc": "AUC",
        "truth_detection_rate": "truth: rate",
        "truth_auc": "truth: AUC",
    }
    for index in range(found.sizes["target"]):
        one = found.isel(target=index)
        table = pd.DataFrame(
            {heading: one[name].to_series() for name, heading in headings.items() if name in one}
        )
        if "smallest_alpha" in one:
            weakest, strongest = one["sweep_alpha"].values[[0, -1]]
            smallest = one["smallest_alpha"].to_series()
            texts = smallest.map("{:.3g}".format).mask(smallest == weakest, f"under {weakest:.3g}")
            table[f"smallest α{units}"] = texts.where(smallest > 0, f"over {strongest:.3g}")
        if "smallest_area" in one:
            table["area"] = [f"{area:.3g}" if area > 0 else "" for area in one["smallest_area"].values]
        print(f"\n{printable(one['target'].item())}: the best detector is {one['best_detector'].item()}")
        print(table.to_string(float_format="{:.4f}".format, index_names=False))
        if "object" in one.dims:
            places = one[["object_row", "object_col", "object_pixels"]].reset_coords().to_dataframe()
            alarms = one["false_alarms"].to_pandas().T.astype("Int64")
            listed = places.filter(like="object_").set_axis(["row", "col", "pixels"], axis=1).join(alarms)
            print(f"False alarms above each object:\n{listed.to_string(index=False, max_rows=OBJECTS_SHOWN)}")


def paper(
    *,
    output: Annotated[str, flags.output("The folder for the figures and tables.")] = "figures",
    pairs: Annotated[float, Option(help="Matched pairs in each trial.")] = 1e7,
    trials: Annotated[int, Option(help="Independent trials, each drawn as its own line.")] = 3,
    seed: Annotated[int, Option(help="The same seed gives the same curves.")] = 0,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Redraw Figures 1 and 2 of Theiler's paper, and check its claims."""
    from ecflow.report.paper_figures import FILES, write_paper
    from ecflow.stages.evaluate.paper import PFA

    # Read as a float, so that 1e6 will do.
    count = int(pairs) if pairs.is_integer() else cast(int, pairs)
    with computing(scheduler):
        rates, claims = write_paper(output, count, trials, seed, overwrite)
    print(
        f"Detection rate at a false-alarm rate of {PFA:g}\n{rates.to_string(float_format='{:.2f}'.format)}\n"
    )
    for claim in claims:
        print(f"{'holds' if claim.holds else 'FAILS'}  {claim.claim}: {claim.evidence}")
    print(f"\nWrote {', '.join(FILES)} in {redact(output)}")
