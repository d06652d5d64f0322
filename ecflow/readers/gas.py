"""A gas's unit absorption spectrum, or a table of radiance against its concentration."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.model.bands import BandRanges
from ecflow.model.opening import GasOptions
from ecflow.model.spellings import to_nanometres
from ecflow.model.targets.absorption import FAINT, METHANE_WINDOW, formula_in, usual_window
from ecflow.model.targets.gases import as_gas
from ecflow.readers.cells import parse_lines, read_lines
from ecflow.readers.envi_header import Header, header_of
from ecflow.readers.file import File, reading
from ecflow.readers.spectra import is_gap, table
from ecflow.storage.locations import PathOrUrl, StorageOptions

# The rows of mag1c's methane table, whose header does not list them.
METHANE_LEVELS = (0, 500, 1000, 2000, 4000, 8000, 16000)
MAX_TABLE_VALUES = 50_000_000
# Below 3000 nm no gas absorbs 0.1% per ppm·m, so a spectrum that reaches 1% is in the customary 1e5·κ.
PLAIN_BELOW, SCALED_ABOVE, SCALED_UP_TO_NM = 1e-3, 1e-2, 3000


@GasOptions.document
def gas_target(
    path: PathOrUrl,
    *,
    name: str | None = None,
    scale: float | None = None,
    concentrations: Sequence[float] | None = None,
    window: BandRanges | None = None,
    air_mass: float | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """A gas as a target for `detect`, which then gives α in ppm·m.

    Args:
        path: A text spectrum of unit absorption κ, the change of log radiance per ppm·m; or an ENVI table with
            one high-resolution radiance spectrum for each concentration.
        storage_options: For fsspec, such as credentials.

    Returns:
        κ on (band,), or the table's radiance on (concentration, band). Pass it to `detect` as it is.

    Example:
        >>> np.savetxt("ch4.txt", [[2200, -0.1], [2300, -0.9], [2400, -0.4]], header="wavelength absorption")
        >>> ecflow.gas_target("ch4.txt").attrs["window"]
        (2122.0, 2488.0)
    """
    options = GasOptions.of(locals(), "path", "storage_options")
    file = File(path, storage_options).require()
    with reading(file):
        if header := header_of(file):
            gas = _read_table(Header(header), options.concentrations)
        else:
            gas = _read_spectrum(file, options.scale)
    _warn_of_unused(options, gas, file)
    chosen = options.window
    window = [chosen] if isinstance(chosen, tuple) else chosen
    window = (window or [_usual_window(gas, file.stem)]) if "wavelength" in gas.coords else None
    return as_gas(gas, name or file.stem, window, bool(chosen), options.air_mass)


def _warn_of_unused(options: GasOptions, gas: xr.DataArray, file: File) -> None:
    is_table = "concentration" in gas.dims
    if options.scale is not None and is_table:
        warn(f"scale is ignored, since {file.name} is a table of radiance, whose ratios need none.")
    if options.concentrations is not None and not is_table:
        warn(f"concentrations is ignored, since {file.name} is one absorption spectrum and not a table.")
    if options.window and "wavelength" not in gas.coords:
        warn(f"window is ignored, since {file.name} has no wavelengths. Give detect bands instead.")


def _read_spectrum(file: File, scale: float | None) -> xr.DataArray:
    spectra = table.spectra_in(parse_lines(read_lines(file), file), file.stem, [])
    if len(spectra) != 1:
        raise EcflowError(
            f"{file} holds {len(spectra)} spectra. Give one column of absorption against wavelength."
        )
    (spectrum,) = spectra
    values, coords = np.where(is_gap(spectrum.values), np.nan, spectrum.values), {}
    if spectrum.wavelengths is not None:
        coords["wavelength"] = "band", _nanometres(spectrum.wavelengths, spectrum.wavelength_units, file)
    if not np.nan_to_num(values).any():
        raise EcflowError(f"{file} holds only zeros. Give a gas's unit absorption spectrum.")
    if scale is None:
        thermal = bool(coords) and np.nanmax(coords["wavelength"][1]) > SCALED_UP_TO_NM
        scale = _inferred_scale(np.nanmax(np.abs(values)), thermal, file)
    if not np.nansum(values) * scale < 0:
        raise EcflowError(
            f"{file} is positive, but unit absorption is the change of log radiance per ppm·m, which is negative. "
            "If it holds absorption coefficients, give a negative scale (--gas-scale)."
        )
    return xr.DataArray(values * scale, coords, "band", "absorption")


def _inferred_scale(peak: float, thermal: bool, file: File) -> float:
    if peak < PLAIN_BELOW:
        return 1.0
    if peak > SCALED_ABOVE and not thermal:
        return 1e-5
    raise EcflowError(
        f"{file} peaks at {peak:.3g}, which may be absorption per ppm·m or 1e5 times that. Give its scale "
        "(--gas-scale): 1 or 1e-5."
    )


def _read_table(header: Header, concentrations: Sequence[float] | None) -> xr.DataArray:
    source, wavelengths = header.source(), header.numbers("wavelength")
    if np.prod(source.shape, dtype=float) > MAX_TABLE_VALUES or wavelengths is None:
        raise EcflowError(
            f"{header.file} is no radiance table: that has wavelengths, and at most {MAX_TABLE_VALUES:,} values."
        )
    values = source[:, :, :].astype(float)
    radiance = values.reshape(-1, values.shape[1 if header.is_library else 2])
    header.per_band("wavelength", radiance.shape[1])
    levels = header.numbers("concentrations") if concentrations is None else np.asarray(concentrations, float)
    assumed = levels is None and len(radiance) == len(METHANE_LEVELS)
    levels = np.array(METHANE_LEVELS, float) if assumed else levels
    if levels is None or levels.shape != (len(radiance),) or not np.ptp(levels) > 0:
        raise EcflowError(
            f"{header.file} holds {len(radiance)} spectra, and needs a concentration in ppm·m for each. Add "
            "`concentrations = {0, 500, …}` to the header, or pass concentrations."
        )
    wavelengths = _nanometres(wavelengths, header.text("wavelength units") or None, header.file)
    coords = {"concentration": levels, "wavelength": ("band", wavelengths)}
    gas = xr.DataArray(radiance, coords, ("concentration", "band"), "radiance")
    if assumed and _usual_window(gas, header.file.stem) != METHANE_WINDOW:
        warn(f"{header.file} lists no concentrations, so they are taken to be {METHANE_LEVELS} ppm·m.")
    return gas


def _nanometres(wavelengths: np.ndarray, units: str | None, file: File) -> np.ndarray:
    converted, _ = to_nanometres(wavelengths, None, units, [])
    if converted is None:
        raise EcflowError(f"Cannot tell the unit of the wavelengths in {file}. Give them in nm.")
    return converted


def _usual_window(gas: xr.DataArray, stem: str) -> tuple[float, float]:
    wavelengths, depth = gas["wavelength"].values, np.abs(np.nan_to_num(gas.values))
    if "concentration" in gas.dims:
        levels = gas["concentration"].values
        clean, thick = depth[levels.argmin()], depth[levels.argmax()]
        # Where the air is opaque already, the ratio is noise.
        depth = np.where(clean > FAINT * np.median(clean), np.abs(1 - thick / np.maximum(clean, 1e-300)), 0)
    return METHANE_WINDOW if formula_in(stem) == "CH4" else usual_window(wavelengths, depth)
