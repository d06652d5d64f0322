"""What `ecflow info` says of a file: titled lists of facts, from metadata alone."""

import contextlib
import math
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, EcflowWarning
from ecflow.model import geo
from ecflow.model.mismatch import WARNING
from ecflow.model.opening import SceneOptions
from ecflow.model.result import Result, json_attribute
from ecflow.readers.discovery import recognise
from ecflow.readers.envi_header import header_of
from ecflow.readers.file import File, reading
from ecflow.readers.layer import open_layer
from ecflow.readers.protocol import NotAScene
from ecflow.readers.scene import open_scene
from ecflow.readers.targets import open_targets
from ecflow.storage.store import KIND, Store

Fact = tuple[str, str]
Section = tuple[str, list[Fact]]

NAMES_SHOWN = 30
_BINARY_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".tif", ".tiff", ".nc", ".h5")
_SCALARS = (("count", "pixels used", 0), ("nu", "ν (nu)", 1))
_STORES = {"scores": "Score store", "background": "Saved background"}


def store_kind(path: str) -> str | None:
    """What a store of ecflow's holds: "scores" or "background". None for any other file."""
    file = File(path).require()
    with reading(file, "Zarr"):
        kind = Store(file).attrs().get(KIND) if file.is_folder else None
    return kind if kind in tuple(_STORES) else None


def file_facts(path: str, opening: SceneOptions, names: list[str] | None, every_name: bool) -> list[Section]:
    """A file as a scene, as spectra, or as both; failing those, as a mask."""
    file, variable = File(path).require(), opening.variable
    reader = recognise(file)
    holds_arrays = reader is not None and hasattr(reader, "open_layer")
    sections: list[Section] = []
    refusal: EcflowError | None = None
    with warnings.catch_warnings(action="ignore", category=EcflowWarning):  # each is among the notes
        is_binary = b"\0" in file.head[:200] and file.suffix in _BINARY_SUFFIXES
        if reader is not None or file.is_folder or is_binary:
            try:
                sections.append(_scene(open_scene(path, **opening.arguments())))
            except NotAScene as error:
                refusal = error
        if not sections or (holds_arrays and variable is None and file.suffix == ".mat"):
            try:
                sections.append(_spectra(open_targets(path, names=names, variable=variable), every_name))
            except EcflowError as error:
                is_library = refusal is None or header_of(file) is not None or names
                refusal = error if is_library else refusal
        if not sections and holds_arrays and reader.FORMAT != "EMIT":  # type: ignore[union-attr]
            with contextlib.suppress(EcflowError):
                sections.append(_layer(open_layer(path, variable=variable)))
    if not sections:
        assert refusal is not None
        raise refusal
    return sections


def store_facts(store: xr.Dataset, kind: str) -> Section:
    facts = _listed("WARNING", str(store.attrs.get(WARNING, "")).splitlines())
    facts += [("version", f"format {store.attrs.get('ecflow_format_version')}")]
    if kind == "scores":
        result = Result.of(store)
        facts += [("size", _size(store)), ("detectors", ", ".join(result.detectors))]
        facts += _listed("targets", result.targets, NAMES_SHOWN)
    if "band_used" in store:
        facts.append(("bands used", f"{int(store['band_used'].sum())} of {store.sizes['band']}"))
    facts += [
        (label, f"{float(store[name]):,.{digits}f}") for name, label, digits in _SCALARS if name in store
    ]
    facts += _wavelengths(store)
    if kind == "scores":
        facts += _place(store)
    facts += [(key, str(store.attrs[key])) for key in ("source", "time") if key in store.attrs]
    # The tail priors are the detectors' own, and not settings that anyone chose.
    settings = json_attribute(store, "settings") | {"tail_priors": None}
    facts += _listed("settings", [f"{key} = {value}" for key, value in settings.items() if value is not None])
    return _STORES[kind], facts + _listed("notes", str(store.attrs.get("notes", "")).splitlines())


def _scene(scene: xr.Dataset) -> Section:
    cube, attrs = scene["cube"], scene.attrs
    units = f" ({cube.units})" if "units" in cube.attrs else ""
    facts = [
        ("size", f"{_size(scene)}, {cube.shape[2]} bands"),
        ("values", f"{cube.dtype}, {cube.nbytes / 1e6:,.1f} MB in {cube.data.npartitions:,} chunk(s)"),
        ("quantity", attrs.get("quantity", "not declared") + units),
        *_wavelengths(scene),
    ]
    if "good_band" in scene.coords:
        facts.append(("bad bands", _bad_bands(scene["good_band"].values)))
    facts += [("time", attrs.get("time", "not stated")), *_place(scene), *_listed("notes", attrs["notes"])]
    return f"Scene ({attrs['format']}): {attrs['source']}", facts


def _layer(layer: xr.DataArray) -> Section:
    facts = [("size", _size(layer)), ("values", str(layer.dtype)), *_place(layer)]
    return f"Layer: {layer.attrs['source']}", facts


def _spectra(spectra: xr.DataArray, every_name: bool) -> Section:
    count, bands = spectra.shape
    low, middle, high = np.nanpercentile(spectra.values, [0, 50, 100])
    mixed = "differs by spectrum" if "quantity" in spectra.coords else "not declared"
    facts = [
        ("size", f"{count} {'spectrum' if count == 1 else 'spectra'}, {bands} bands"),
        ("values", f"{low:.4g} to {high:.4g}, median {middle:.4g}"),
        ("quantity", spectra.attrs.get("quantity", mixed)),
        *_wavelengths(spectra),
        *_listed("notes", spectra.attrs["notes"]),
        *_listed("names", list(spectra["target"].values), None if every_name else NAMES_SHOWN),
    ]
    if count > NAMES_SHOWN and not every_name:
        facts.append(("", "List them with --all, or search with --name 'PATTERN*'."))
    return f"Spectra ({spectra.attrs['format']}): {spectra.attrs['source']}", facts


def _size(grid: xr.Dataset | xr.DataArray) -> str:
    return f"{grid.sizes['y']} rows × {grid.sizes['x']} columns"


def _listed(label: str, entries: list[str], most: int | None = None) -> list[Fact]:
    shown = entries[:most] + ([f"… and {len(entries) - most} more"] if most and len(entries) > most else [])
    return [("" if index else label, str(entry)) for index, entry in enumerate(shown)]


def _wavelengths(bands: xr.Dataset | xr.DataArray) -> list[Fact]:
    if "wavelength" not in bands.coords:
        return [("wavelengths", "none: bands will be matched by position")]
    centres = bands["wavelength"].values
    steps = np.diff(centres)
    order = (
        ", descending" if steps.size and (steps < 0).all() else ", not in order" if (steps < 0).any() else ""
    )
    facts = [("wavelengths", f"{np.nanmin(centres):.6g}–{np.nanmax(centres):.6g} nm{order}")]
    if "fwhm" in bands.coords:
        facts.append(("band widths", f"{np.nanmin(bands['fwhm']):.3g}–{np.nanmax(bands['fwhm']):.3g} nm"))
    return facts


def _bad_bands(good: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(np.r_[True, good, True])).reshape(-1, 2)
    runs = [str(stop) if stop == start + 1 else f"{start + 1}–{stop}" for start, stop in edges]
    return f"{(~good).sum()}: {', '.join(runs)} (counted from 1)" if runs else "none"


def _place(grid: geo.Gridded) -> Iterator[Fact]:
    affine, crs, table = geo.affine_of(grid), geo.crs_of(grid), geo.lookup_table(grid)
    if crs:
        import pyproj

        parsed = pyproj.CRS.from_wkt(crs)
        code = parsed.to_authority(min_confidence=90)
        yield "CRS", parsed.name + (f" ({':'.join(code)})" if code else "")
    if affine is not None:
        width, height = math.hypot(affine.a, affine.d), math.hypot(affine.b, affine.e)
        angle = math.degrees(math.atan2(affine.d, affine.a))
        turn = f", rotated {angle:.4g}°" if affine.b or affine.d else ""
        corner = f"{affine.c:.10g}, {affine.f:.10g}"
        yield "grid", f"corner at {corner}; pixels of {width:.6g} × {height:.6g}{turn}"
    if table is not None:
        yield "lookup table", f"onto a map grid of {table.rows.shape[0]} × {table.rows.shape[1]} cells"
    if "lon" in grid.coords:
        yield "geolocation", "a longitude and latitude for each pixel"
    if ring := geo.footprint(grid):
        (west, south), (east, north) = np.min(ring, axis=0), np.max(ring, axis=0)
        yield "extent", f"longitude {west:.5f} to {east:.5f}, latitude {south:.5f} to {north:.5f}"
    elif affine is None:
        yield "place", "unknown"
