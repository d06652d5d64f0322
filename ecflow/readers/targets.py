"""Any spectrum or library as a DataArray."""

import contextlib
import fnmatch
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import numpy.typing as npt
import xarray as xr

from ecflow.errors import EcflowError, first_few, note_and_warn, suggest
from ecflow.model.groups import Groups, materials_of, table_path
from ecflow.model.opening import SpectraOptions
from ecflow.model.spellings import to_nanometres
from ecflow.model.targets import unique_names
from ecflow.model.targets.resampling import interpolated
from ecflow.model.targets.scale import believed_scales, file_level, levels_of
from ecflow.readers.band_values import band_columns
from ecflow.readers.cells import parse_lines, read_lines
from ecflow.readers.discovery import recognise, what_else
from ecflow.readers.envi_header import header_of
from ecflow.readers.file import File, decode, reading
from ecflow.readers.protocol import NotASpectrum
from ecflow.readers.spectra import FileSpectra, Spectrum, binary_formats, is_gap, table, text_formats
from ecflow.readers.tables import read_classes
from ecflow.storage.locations import PathOrUrl, StorageOptions, is_path

MAX_MERGED_VALUES = 50_000_000

# Each returns None unless the text is of its format. What none of them knows is read as a table.
_TEXT_READERS = (
    text_formats.read_jcamp,
    text_formats.read_enmapbox,
    text_formats.read_envi_plot,
    text_formats.read_envi_regions,
    text_formats.read_ecostress,
    text_formats.read_svc,
    text_formats.read_spectral_evolution,
)
_INSTRUMENT_SUFFIXES = (".sig", ".sed", ".asd", ".ttt", ".trt")
_FOLDER_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".sli", ".jdx", ".dx", *_INSTRUMENT_SUFFIXES)
# Records that USGS keeps among its spectra.
_NO_SPECTRUM = re.compile(
    r"error[ _]?bars?(?![a-z])|data[ _]value.*channel[ _]number"
    r"|(?:wavelengths?|wavenumbers?|resolution|bandpass)(?![a-z]).*(?:microns?|\d ?ch|fwhm|cm-1)",
    re.I,
)


@SpectraOptions.document
def open_targets(
    path: PathOrUrl,
    *,
    names: str | Iterable[str] | None = None,
    variable: str | None = None,
    wavelengths: PathOrUrl | npt.ArrayLike | None = None,
    storage_options: StorageOptions = None,
    scale: float | None = None,
    layout: str | None = None,
    groups: Groups | None = None,
) -> xr.DataArray:
    """Open a spectrum, a library or a folder of spectra.

    Args:
        path: A path or URL.
        storage_options: For fsspec, such as credentials.
        groups: What makes several spectra one material, as for `identify`. By default a CSV of classes beside an ENVI
            library does, or else the spectra's names. `names` can select a material.

    Returns:
        The spectra on (target, band), with wavelengths in nm, reflectance as a fraction and NaN in the gaps.
        If some are samples of one material, the coordinate `material` names it.

    Example:
        >>> ecflow.open_targets("target.csv").shape
        (1, 5)
    """
    file = File(path, storage_options).require()
    options = SpectraOptions(
        names=names, scale=scale, variable=variable, wavelengths=wavelengths, layout=layout
    )
    names, scale = options.names, options.scale
    library = _read(file, options)
    if wavelengths is not None:
        _give_wavelengths(library, options, storage_options)
    all_names = unique_names([spectrum.name for spectrum in library.spectra])
    _standardise(library)
    _apply_scales(library, file, scale)
    materials = _materials(library, all_names, file, groups, storage_options)
    chosen = _only_spectra(_select(all_names, materials, names, file), all_names, names, library.notes)
    spectra = [library.spectra[index] for index in chosen]
    values, centres = _merge(spectra, file, library.notes)
    if not np.isfinite(values).any():
        raise EcflowError(f"{file} has no valid values: every one is marked as missing.")
    if np.nanmax(values) <= 0 < -np.nanmin(values):
        note_and_warn(
            library.notes, f"{file.name} has no positive values. If it is a gas's absorption, use gas_target."
        )
    attrs = {"source": str(file), "format": library.format, "notes": list(dict.fromkeys(library.notes))}
    labels = {"target": [all_names[index] for index in chosen]}
    result = xr.DataArray(values, labels, ("target", "band"), "spectra", attrs)
    if materials != all_names:
        result.coords["material"] = ("target", [materials[index] for index in chosen])
    result.attrs["file_level"] = file_level(
        np.concatenate([levels_of(one.values) for one in library.spectra])
    )
    if scale is not None:
        result.attrs["scale"] = scale
    if centres is not None:
        result.coords["wavelength"] = ("band", centres, {"units": "nm"})
        if spectra[0].fwhm is not None and centres is spectra[0].wavelengths:
            result.coords["fwhm"] = ("band", spectra[0].fwhm, {"units": "nm"})
    quantities = [spectrum.quantity or "" for spectrum in spectra]
    if len(set(quantities)) > 1:
        result.coords["quantity"] = ("target", quantities)
    elif quantities[0]:
        result.attrs["quantity"] = quantities[0]
    return result


def _read(file: File, options: SpectraOptions) -> FileSpectra:
    variable = options.variable
    with reading(file, "spectra"):
        if file.head.startswith(b"PK\x03\x04"):
            return binary_formats.read_workbook(file, variable, options.layout)
        if binary_formats.is_asd(file):
            return binary_formats.read_asd(file)
        if header_of(file):
            return binary_formats.read_envi_library(file)
        if file.is_folder or b"\0" in file.head[:200]:
            reader = recognise(file)
            if reader is not None and hasattr(reader, "contents"):
                return binary_formats.read_arrays(reader.contents(file), variable, reader.FORMAT)
            if reader is not None:
                raise EcflowError(
                    f"{file} is a scene ({reader.FORMAT}), not spectra. Take a target from it with "
                    "target_from_scene (--target-pixel)."
                )
        if file.is_folder:
            return _read_folder(file, options.replace(variable=None))
        if reason := what_else(file):
            raise EcflowError(f"{file} is {reason}")
        if variable is not None:
            raise EcflowError(
                f"{file} is text, so it has no variable {variable!r}. Use names (--target-name)."
            )
        lines = read_lines(file)
        known = text_formats.read_splib(file, lines, options.wavelengths is None)
        for read in _TEXT_READERS:
            known = known or read(file, lines)
        if known is None:
            known = FileSpectra("text table", [])
            known.spectra = table.spectra_in(parse_lines(lines, file), file.stem, known.notes, options.layout)
        return known


def _read_folder(folder: File, options: SpectraOptions) -> FileSpectra:
    library = FileSpectra("folder of spectra", [])
    listed = folder.names()
    skipped = []
    for name in listed:
        file = folder.child(name)
        file.neighbours = listed
        if name.startswith((".", "~$")) or file.suffix == ".hdr":
            continue
        aside = name.lower().startswith(("readme", "licen", "citation")) or ".ancillary." in name
        try:
            if aside or file.suffix not in _FOLDER_SUFFIXES or not file.is_file or _lists_files(file, listed):
                raise NotASpectrum
            part = _read(file, options)
        except NotASpectrum:
            skipped.append(name)
        else:
            library.spectra += [replace(spectrum, file=name) for spectrum in part.spectra]
            library.notes += part.notes
    if skipped:
        library.notes.append(f"Not read as spectra: {first_few([repr(name) for name in skipped], 3)}.")
    if not library.spectra:
        raise EcflowError(f"{folder} holds no spectra: no file in it ends in {', '.join(_FOLDER_SUFFIXES)}.")
    return library


def _lists_files(file: File, names: list[str]) -> bool:
    """Whether it is a manifest: a good part of its lines name other files of the folder."""
    lines = [
        set(re.split(r"[\s,;\"*/\\|]+", line)) | {line.strip()} for line in decode(file.head).splitlines()
    ]
    others = set(names) - {file.name}
    return 3 * sum(not others.isdisjoint(words) for words in lines) >= max(len(lines), 1)


def _materials(
    library: FileSpectra, names: list[str], file: File, groups: Groups | None, storage_options: StorageOptions
) -> list[str]:
    if is_path(groups) and (path := table_path(groups)):
        groups = read_classes(path, storage_options)
    elif groups is None and header_of(file) and (beside := file.parent.child(f"{file.stem}.csv")).is_file:
        # EnMAP-Box keeps a library's classes there. Any other table of that name is not meant for this.
        with contextlib.suppress(EcflowError):
            materials = materials_of(names, read_classes(beside.location, storage_options))
            if len(set(materials)) < len(materials):
                library.notes.append(f"The classes are from {beside.name}.")
                return materials
    named = materials_of(names, groups)
    return (
        named
        if groups is not None
        else [one.material or own for one, own in zip(library.spectra, named, strict=True)]
    )


def _only_spectra(
    chosen: list[int], known: list[str], wanted: str | Iterable[str] | None, notes: list[str]
) -> list[int]:
    """Drop a library's error bars, wavelengths and band widths, unless they were asked for by their whole name."""
    named = [wanted] if isinstance(wanted, str | int) else list(wanted or ())
    kept = [index for index in chosen if known[index] in named or not _NO_SPECTRUM.match(known[index])]
    if 0 < len(kept) < len(chosen):
        notes.append(
            f"{len(chosen) - len(kept)} records of error bars, wavelengths or band widths were left out."
        )
    return kept or chosen


def _give_wavelengths(library: FileSpectra, options: SpectraOptions, storage_options: StorageOptions) -> None:
    files = [File(path, storage_options).require() for _, path in options.files().values()]
    centres = band_columns(files[0], "wavelengths")[0] if files else np.array(options.wavelengths, float)
    for spectrum in library.spectra:
        if spectrum.values.size != centres.size:
            raise EcflowError(f"{centres.size} wavelengths were given for {spectrum.values.size} values.")
        spectrum.wavelengths, spectrum.wavelength_units, spectrum.fwhm = centres, None, None


def _standardise(library: FileSpectra) -> None:
    """Wavelengths in nm, and NaN in the gaps."""
    converted: dict[tuple[int, str | None], tuple[np.ndarray | None, np.ndarray | None]] = {}
    originals = [spectrum.wavelengths for spectrum in library.spectra]  # held, so that no id is used twice
    gaps = 0
    for spectrum, original in zip(library.spectra, originals, strict=True):
        if original is not None:
            key = id(original), spectrum.wavelength_units
            if key not in converted:
                converted[key] = to_nanometres(
                    original, spectrum.fwhm, spectrum.wavelength_units, library.notes
                )
            spectrum.wavelengths, spectrum.fwhm = converted[key]
        missing = is_gap(spectrum.values)
        gaps += int(missing.sum())
        spectrum.values = np.where(missing, np.nan, spectrum.values)
    if gaps:
        library.notes.append(f"{gaps} missing values were masked as gaps.")


def _apply_scales(library: FileSpectra, file: File, given: float | None) -> None:
    """Make reflectance a fraction. Each file of a folder has a scale of its own."""
    doubtful: dict[tuple[str, float | None], list[np.ndarray]] = {}
    for one in library.spectra:
        is_unstated = given is None and one.quantity == "reflectance" and one.scale is None
        if is_unstated or (one.scale_may_be_stale and one.scale not in (None, 1)):
            doubtful.setdefault((one.file or file.name, one.scale), []).append(one.values)
    believed = believed_scales(doubtful, library.notes)
    for one in library.spectra:
        is_doubtful = one.scale or one.quantity == "reflectance"
        stated = (believed.get((one.file or file.name, one.scale)) if is_doubtful else None) or one.scale or 1
        # A scale that the file states too is applied once.
        factor = 1 if given is None or np.isclose(given * stated, 1) else given
        one.values = one.values / stated * factor
        library.notes += [f"Values were divided by {stated:g}, to make them fractions."] * (stated != 1)
        library.notes += [f"Values were multiplied by {factor:g}, as asked."] * (factor != 1)


def _select(
    known: list[str], materials: list[str], wanted: str | Iterable[str] | None, file: File
) -> list[int]:
    patterns = [wanted] if isinstance(wanted, str | int) else [] if wanted is None else list(wanted)
    folded = [_fold(name) for name in known]
    chosen: dict[int, None] = {}

    def matches(pattern: str) -> list[int]:
        samples = [index for index, own in enumerate(materials) if _fold(own) == _fold(pattern)]
        return samples if samples and pattern not in known else _matches(pattern, known, folded, file)

    unwanted: set[int] = set()
    for pattern in map(str, patterns):
        if pattern.startswith("!") and pattern not in known:
            unwanted.update(matches(pattern[1:]))
        else:
            chosen |= dict.fromkeys(matches(pattern))
    kept = [index for index in chosen or range(len(known)) if index not in unwanted]
    if not kept:
        raise EcflowError(f"The names {patterns} leave none of the spectra in {file}.")
    return kept


def _fold(name: str) -> str:
    return " ".join(name.casefold().split())


def _matches(pattern: str, known: Sequence[str], folded: Sequence[str], file: File) -> list[int]:
    if pattern in known:
        return [known.index(pattern)]
    wanted = _fold(pattern)
    found = [index for index, name in enumerate(folded) if name == wanted] or [
        index for index, name in enumerate(folded) if fnmatch.fnmatchcase(name, wanted)
    ]
    if found:
        return found
    core = wanted.strip("*?")
    if containing := [name for name, plain in zip(known, folded, strict=True) if core and core in plain]:
        some = " or ".join(map(repr, containing[:3]))
        near = f" Did you mean {some}? The pattern '*{core}*' matches {len(containing)}."
    else:
        # Library names run long, so a misspelt material is nearest to their first words.
        near = suggest(core, known) or suggest(
            core, {f"{name.split()[0]}*" for name in known if name.split()}
        )
    raise EcflowError(
        f"{file} has no spectrum named {pattern!r}.{near} List its {len(known)} with: ecflow info"
    )


def _merge(spectra: list[Spectrum], file: File, notes: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """All the values on one set of wavelengths: their own if they share it, or else the union of theirs."""
    first = spectra[0].wavelengths
    grids = [
        grid for grid in {id(s.wavelengths): s.wavelengths for s in spectra}.values() if grid is not None
    ]
    if any(spectrum.wavelengths is None for spectrum in spectra):
        if grids or len({spectrum.values.size for spectrum in spectra}) > 1:
            raise EcflowError(
                f"The spectra in {file} differ in their bands, and not all have wavelengths. Pick some by name."
            )
    elif not all(np.array_equal(grid, grids[0], equal_nan=True) for grid in grids):
        union = np.unique(np.concatenate(grids))
        union = union[np.isfinite(union)]
        if union.size * len(spectra) > MAX_MERGED_VALUES:
            raise EcflowError(
                f"The spectra in {file} have too many different wavelengths to open together. Pick some by name."
            )
        notes.append(
            "The spectra have different wavelengths, and were interpolated linearly onto all of them."
        )
        return np.array(
            [interpolated(one.values, np.asarray(one.wavelengths), union) for one in spectra]
        ), union
    return np.array([spectrum.values for spectrum in spectra], float), first
