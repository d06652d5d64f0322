"""Spectra, outlines and pictures in the compact forms that the viewer's script unpacks."""

import base64
import io
import math
import zlib
from collections.abc import Sequence

import numpy as np
from PIL import Image

from ecflow.stages.pictures import encoded
from ecflow.stages.scene_link import window_around

# Each curve has its own range, so this is far more than a plot has rows of pixels.
_LEVELS = 1000


class Arrays:
    """Integer arrays in one compressed block, as the steps between their values. Equal ones are held once."""

    def __init__(self) -> None:
        self._starts: dict[bytes, int] = {}
        self._size = 0

    def add(self, values: np.ndarray) -> list[int]:
        """The bytes in a value, and where the array starts and ends."""
        steps = values.astype(values.dtype.newbyteorder("<")).ravel()
        steps[1:] -= values.ravel()[:-1]
        content = steps.tobytes()
        if content not in self._starts:
            self._starts[content] = self._size
            self._size += len(content)
        return [values.itemsize, self._starts[content], self._starts[content] + len(content)]

    def add_curve(self, values: np.ndarray, levels: int = _LEVELS) -> list[float]:
        """With the lowest value, which is level 1, and the step between levels. Level 0 is a missing value."""
        known = np.isfinite(values)
        low = float(values[known].min()) if known.any() else 0.0
        step = (float(values[known].max(initial=low)) - low) / levels or 1.0
        numbers = np.where(known, np.rint((values - low) / step) + 1, 0).astype(np.uint16)
        return [*self.add(numbers), float(f"{low:.7g}"), float(f"{step:.6g}")]

    def text(self) -> str:
        """The even bytes come first, and then the odd ones, which are nearly all alike."""
        block = b"".join(self._starts)
        return base64.b64encode(zlib.compress(block[::2] + block[1::2], 4)).decode()


def runs_of(positions: np.ndarray, width: int, most: float) -> tuple[np.ndarray, int]:
    """The rows, first columns and lengths of the runs of some pixels, and the side of the cells that they count.

    That is one pixel, unless there would be more than `most` runs.
    """
    rows, columns = np.divmod(np.asarray(positions, np.int64), width)
    cell = 1
    while True:
        # The spare column ends a run at the scene's edge.
        cells = np.unique(rows // cell * (width + 1) + columns // cell)
        starts = np.flatnonzero(np.diff(cells, prepend=-2) != 1)
        if len(starts) <= most:
            lengths = np.diff(starts, append=len(cells))
            return np.array([*np.divmod(cells[starts], width + 1), lengths], np.uint32), cell
        cell *= 2


def address_of(picture: np.ndarray | bytes, kind: str = "png") -> str:
    """Of RGBA pixels, or of a file's content."""
    content = picture if isinstance(picture, bytes) else encoded(picture, kind)
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def cropped(chip: bytes, corner: Sequence[int], peak: Sequence[int], most_bytes: float) -> list[str | int]:
    """A chip's address, first row and first column. One of too many bytes is cut closer around the peak."""
    if len(chip) <= most_bytes:
        return [address_of(chip), *map(int, corner)]
    pixels = np.asarray(Image.open(io.BytesIO(chip)))
    side = int(max(pixels.shape[:2]) * math.sqrt(most_bytes / len(chip)))
    window = window_around(np.subtract(peak, corner).tolist(), pixels.shape[:2], side)
    return [
        address_of(pixels[window]),
        *(int(at + part.start) for at, part in zip(corner, window, strict=True)),
    ]


def shrunk(picture: str, most_bytes: float) -> tuple[Image.Image, bool]:
    """One of the pictures in `Facts`, at the size that takes about so many bytes, and whether that is its own."""
    image = Image.open(io.BytesIO(base64.b64decode(picture)))
    if len(picture) <= most_bytes:
        return image, True
    size = [math.ceil(side * math.sqrt(most_bytes / len(picture))) for side in image.size]
    return image.resize((size[0], size[1]), Image.Resampling.NEAREST), False
