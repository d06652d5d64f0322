"""A user's function as a transform.

It may be written for one spectrum or for many, so it is tried on a few. Many go in one call only if each then
comes out as it does alone: ``s / s.max()`` would otherwise depend on the chunks.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ecflow.errors import EcflowError
from ecflow.model.code_token import code_token
from ecflow.model.cube import MAX_BANDS, plain_array
from ecflow.transforms.base import SpectralFunction, Transform, UsedBands

# Of the trial spectra: fractions, percent and counts.
_TRIAL_SCALES = (1.0, 1.0, 1e2, 1e4, 1e4)


class UserFunction(Transform):
    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        inner = function.func if isinstance(function, partial) else function
        self._function = function
        self.label = str(getattr(inner, "__name__", type(inner).__name__)).strip("<>")

    @cached_property
    def token(self) -> str:  # type: ignore[override]
        return code_token(self._function)

    def output(self, bands: UsedBands) -> UsedBands:
        count = self.function(bands, None)(_trial_spectra(bands)).shape[1]
        return bands if count == len(bands) else UsedBands.made(count)

    def is_linear(self, bands: UsedBands) -> bool:
        function, spectra = self.function(bands, None), _trial_spectra(bands)
        mixed, each = function(0.3 * spectra[1:] + 0.5 * spectra[:-1]), function(spectra)
        return bool(np.isfinite(each).all()) and _alike(mixed, 0.3 * each[1:] + 0.5 * each[:-1])

    def function(self, bands: UsedBands, learned: np.ndarray | None) -> SpectralFunction:
        call, spectra = partial(self._call, self._keywords(bands)), _trial_spectra(bands)
        with suppress(EcflowError):
            if _alike(call(spectra), np.concatenate([call(spectrum[None]) for spectrum in spectra])):
                return call
        return partial(self._call_for_each, call)

    def _keywords(self, bands: UsedBands) -> dict[str, np.ndarray]:
        try:
            wanted = inspect.signature(self._function).parameters.get("wavelengths")
        except (TypeError, ValueError):  # a compiled function may have no signature
            wanted = None
        if wanted is None or not (wanted.default is wanted.empty or wanted.default is None):
            return {}
        if bands.wavelengths is None and wanted.default is wanted.empty:
            raise EcflowError(
                f"The transform {self.label} takes wavelengths, but the bands that it is given have none."
            )
        return {} if bands.wavelengths is None else {"wavelengths": bands.wavelengths}

    def _call(self, keywords: dict[str, np.ndarray], spectra: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                copies = {name: values.copy() for name, values in keywords.items()}
                found = plain_array(self._function(spectra.copy(), **copies))
        except Exception as error:
            raise EcflowError(
                f"The transform {self.label} failed on a spectrum of {spectra.shape[-1]} bands, which are those in "
                f"use, without the bad and empty ones. It raised {type(error).__name__}: {error}"
            ) from error
        is_spectra = found.ndim == spectra.ndim and found.shape[:-1] == spectra.shape[:-1]
        if not is_spectra or found.dtype.kind not in "buif" or not 1 <= found.shape[-1] <= MAX_BANDS:
            raise EcflowError(
                f"The transform {self.label} must return a spectrum of 1 to {MAX_BANDS} real numbers, but gave "
                f"{found.dtype} with shape {found.shape}."
            )
        return found.astype(np.float64, copy=False)

    def _call_for_each(self, call: SpectralFunction, spectra: np.ndarray) -> np.ndarray:
        found = [call(spectrum) for spectrum in spectra]
        if len({*map(len, found)}) > 1:
            raise EcflowError(
                f"The transform {self.label} must give every spectrum the same number of bands."
            )
        return np.array(found)


def _trial_spectra(bands: UsedBands) -> np.ndarray:
    return (
        np.random.default_rng(0).uniform(0.1, 1, (len(_TRIAL_SCALES), len(bands)))
        * np.c_[list(_TRIAL_SCALES)]
    )


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal to the rounding of float32, on each spectrum's own scale."""
    scale = np.abs(np.nan_to_num(second, posinf=0, neginf=0)).max(axis=1, keepdims=True)
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-5 * scale, equal_nan=True)
