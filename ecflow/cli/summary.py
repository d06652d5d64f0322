"""The summary that `ecflow detect` prints."""

import xarray as xr

from ecflow.cli.messages import shown
from ecflow.model.result import Result

BEST_SHOWN = 5


def printable(text: object) -> str:
    """A name from a user's file, without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else "?" for character in str(text))


def print_summary(scores: xr.Dataset, store: str, seconds: float) -> None:
    from ecflow.backgrounds.block import Quality
    from ecflow.graph.tasks import compute
    from ecflow.stages.find.histogram import best_pixels
    from ecflow.storage.locations import redact

    flags, fallbacks = scores["quality"].data, int(Quality.THIN_BACKGROUND | Quality.SINGULAR_BACKGROUND)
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
