from typing import Annotated

import pandas as pd
import xarray as xr
from typer import Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.inputs import OtherTargets, TargetFiles, open_all_targets
from ecflow.cli.summary import printable
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.evaluate.options import EvaluateOptions
from ecflow.storage.locations import redact

OBJECTS_SHOWN = 20


def command(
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
    sought = open_all_targets(opened, targets, spectra, others, gases)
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
            table[f"smallest α{units}"] = [
                f"under {weakest:.3g}"
                if value == weakest
                else f"{value:.3g}"
                if value > 0
                else f"over {strongest:.3g}"
                for value in one["smallest_alpha"].values
            ]
        if "smallest_area" in one:
            table["area"] = [f"{area:.3g}" if area > 0 else "" for area in one["smallest_area"].values]
        print(f"\n{printable(one['target'].item())}: the best detector is {one['best_detector'].item()}")
        print(table.to_string(float_format="{:.4f}".format, index_names=False))
        if "object" in one.dims:
            places = one[["object_row", "object_col", "object_pixels"]].reset_coords().to_dataframe()
            alarms = one["false_alarms"].to_pandas().T.astype("Int64")
            listed = places.filter(like="object_").rename(columns=lambda name: name[7:]).join(alarms)
            print(f"False alarms above each object:\n{listed.to_string(index=False, max_rows=OBJECTS_SHOWN)}")
