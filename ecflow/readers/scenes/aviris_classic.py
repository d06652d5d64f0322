"""AVIRIS Classic radiance: an ENVI file of whole numbers, whose header states neither its fill nor its gains."""

import re

from ecflow.errors import EcflowError, note_and_warn
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.cells import parse_lines, read_lines
from ecflow.readers.envi_header import Header
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes import envi
from ecflow.readers.spectra.text_formats import numeric_body

FORMAT = "AVIRIS Classic"

NO_DATA = -50
_IMAGE = re.compile(r"(.*?)(_sc\d+)?_ort_img(?:\.hdr)?")


def recognises(file: File) -> bool:
    if not _IMAGE.fullmatch(file.name) or not envi.recognises(file):
        return False
    header = Header(file)
    return header.text("data type") == "2" and not header.text("data gain values")


def files(file: File) -> list[File]:
    return [*envi.files(file), *_gain_files(file)]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    scene = envi.open_scene(file, variable, cloud_mask)
    stored = scene.pixels
    assert isinstance(stored, CubeSource)
    for gains in _gain_files(file):
        divisors = numeric_body(parse_lines(read_lines(gains), gains), gains)[:, 0]
        if divisors.size != stored.shape[2] or not (divisors > 0).all():
            raise EcflowError(
                f"{gains} must start with a positive gain for each of {stored.shape[2]} bands, but has "
                f"{divisors.size} lines. Use the flight line's own gain file, or move this one away."
            )
        stored.calibrate(1 / divisors)
        scene.units = "uW/cm2/sr/nm"
        scene.notes.append(f"Each band was divided by its gain in {gains.name}.")
    if not _gain_files(file):
        note_and_warn(
            scene.notes, f"No gain file lies beside {file.name}, so its bands stay on different scales."
        )
    # Noise reaches the fill value in the darkest bands, so it marks no data only where all bands have it.
    stored.fill = NO_DATA
    scene.format, scene.quantity = FORMAT, "radiance"
    return scene


def _gain_files(file: File) -> list[File]:
    line, part = _IMAGE.fullmatch(file.name).groups("")  # type: ignore[union-attr]
    names = dict.fromkeys(
        f"{stem}{mark}gain" for stem in (line + part, line) for mark in (".", "_", "_ort.", "_ort_")
    )
    return [gains for name in names if (gains := file.sibling(name)).is_file][:1]
