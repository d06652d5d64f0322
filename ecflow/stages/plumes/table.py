"""Plumes as a table, in metres, kilograms and hours."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ecflow.errors import warn
from ecflow.model.bands import Bands
from ecflow.model.objects import Evidence, Facts, Objects
from ecflow.model.result import Result
from ecflow.model.targets.absorption import formula_in, is_methane
from ecflow.stages.plumes.flux import SOURCE_WIDTHS
from ecflow.stages.plumes.maps import GasMaps
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.plumes.tracing import Plume, Tracer

# The columns between `pixels` and `geometry`.
MEASURES: dict[str, type] = dict.fromkeys(
    ("peak", "mass", "mass_error", "length", "rate", "rate_error", "fit", "significance"), np.float32
) | {"source_guessed": bool}
# Moles in a square metre of 1 ppm·m, at 0 °C and 1 atm.
MOLES_PER_PPM_M = 1e-6 / 0.0224
METHANE, CARBON_DIOXIDE = 16.04, 44.01  # g/mol
# A plume rises into faster air. Large-eddy simulations put its speed at these multiples of the wind at 10 m, for the
# cross-sectional flux of a vent and of a wide source (SRON's HyperGas). One plume departs from that by this share.
VENT_WIND, AREA_WIND, CALIBRATION_ERROR = 1.13, 1.25, 0.15
# A source is wide from this standard deviation, in m.
AREA_METRES = 100
# A weather model's wind is off by half of its speed, and by no more than this in m/s.
WIND_ERROR_SHARE, MOST_WIND_ERROR = 0.5, 1.5
# Eddies bunch and stretch a plume, so even a perfect map gives the rate only to a share. That is least over this many
# metres or more, and grows as a shorter stretch holds fewer eddies.
LEAST_EDDY_ERROR, MOST_EDDY_ERROR, EDDY_METRES = 0.1, 0.4, 2000
# A plume that is barely found was likely helped by noise. This is the share at five standard deviations.
SELECTION_ERROR = 0.4


def plume_objects(tracers: dict[str, Tracer], plumes: list[Plume], result: Result, key: str) -> Objects:
    options = next(iter(tracers.values())).options
    weighed = tracers if options.wind_speed else {plume.target for plume in plumes}
    masses = {gas: _molar_mass(result, gas, options) for gas in weighed}
    if options.wind_speed and any(math.isnan(plume.ground.side) for plume in plumes):
        warn("Plumes that have no place on the map have no mass, length or rate. Give pixel_size, in metres.")
    rows, columns = np.array([plume.source for plume in plumes], int).reshape(-1, 2).T
    measures = [_measures(plume, masses[plume.target], options) for plume in plumes]
    table = pd.DataFrame(measures, columns=[*MEASURES]).astype(MEASURES)
    table = table.assign(
        target=[plume.target for plume in plumes],
        row=rows,
        col=columns,
        reason=[plume.reason for plume in plumes],
    )
    table.loc[table["reason"] != "", ["rate", "rate_error"]] = np.nan
    bands = Bands.of(result.dataset)
    evidence = [_evidence(plume, tracers[plume.target].maps, bands.count) for plume in plumes]
    facts = Facts(
        key,
        result.shape,
        is_gas=True,
        wavelengths=None if bands.wavelengths is None else bands.wavelengths.tolist(),
        smallest_rates={gas: _smallest_rate(own, masses.get(gas)) for gas, own in tracers.items()},
        options=options.arguments(),
    )
    return Objects.found(result.dataset, table, evidence, facts)


def _smallest_rate(tracer: Tracer, molar_mass: float | None) -> float | None:
    if not tracer.options.wind_speed or molar_mass is None:
        return None
    speed = VENT_WIND * tracer.options.wind_speed
    rate = tracer.faintest * _rate_of_unit(molar_mass, tracer.ground.side, speed)
    return float(f"{rate:.2g}") if rate > 0 else None


def _rate_of_unit(molar_mass: float, side: float, speed: float) -> float:
    """In kg/h, of a plume that is one pixel wide and holds 1 ppm·m."""
    return MOLES_PER_PPM_M * molar_mass / 1000 * side * speed * 3600


def _evidence(plume: Plume, maps: GasMaps, bands: int) -> Evidence:
    box, pixels = plume.region.box(0), plume.region.pixels
    enhancement = maps.read(box).filled[tuple((pixels - [box[0].start, box[1].start]).T)]
    evidence = Evidence(pixels @ [maps.shape[1], 1], enhancement.astype(np.float32))
    if plume.spectrum is None:
        return evidence
    seen, modelled = spectra = np.full((2, bands), np.nan, np.float32)
    spectra[:, plume.spectrum.bands] = plume.spectrum.seen, plume.spectrum.modelled
    return replace(evidence, pixel=seen, model=modelled)


def _measures(plume: Plume, molar_mass: float, options: PlumeOptions) -> dict[str, float]:
    flux = plume.flux
    side = plume.ground.side
    wind = options.wind_speed or math.nan
    is_wide = flux.source_width == max(SOURCE_WIDTHS) and flux.source_width * side >= AREA_METRES
    to_rate = _rate_of_unit(molar_mass, side, wind * (AREA_WIND if is_wide else VENT_WIND))
    rate = to_rate * flux.per_length.value
    wind_error = options.wind_error
    if wind_error is None:
        wind_error = min(WIND_ERROR_SHARE * wind, MOST_WIND_ERROR)
    eddies = LEAST_EDDY_ERROR * math.sqrt(EDDY_METRES / (max(flux.span, 1) * side))
    share = math.hypot(
        wind_error / wind,
        CALIBRATION_ERROR,
        np.clip(eddies, LEAST_EDDY_ERROR, MOST_EDDY_ERROR),
        SELECTION_ERROR * 5 / plume.region.significance,
    )
    kilograms = MOLES_PER_PPM_M * molar_mass / 1000 * side**2  # in a pixel of 1 ppm·m
    return {
        "peak": plume.peak,
        "mass": kilograms * flux.total.value,
        "mass_error": kilograms * flux.total.error,
        "length": flux.length * side,
        "rate": rate,
        "rate_error": math.hypot(to_rate * flux.per_length.error, rate * share),
        "fit": plume.spectrum.fit if plume.spectrum else math.nan,
        "significance": plume.region.significance,
        "source_guessed": flux.is_source_guessed,
    }


def _molar_mass(result: Result, gas: str, options: PlumeOptions) -> float:
    known = {"CH4": METHANE, "CO2": CARBON_DIOXIDE}.get(formula_in(gas) or "")
    if options.molar_mass and (not known or len(result.targets) == 1):
        return options.molar_mass
    if known:
        return known
    wavelengths = Bands.of(result.dataset).wavelengths
    absorption = result.dataset["target_spectrum"].sel(target=gas)
    if wavelengths is not None and is_methane(wavelengths, absorption.values):
        warn(
            f"{gas} absorbs where methane does, and is weighed as methane. If it is another gas, give molar_mass."
        )
        return METHANE
    warn(
        f"The molar mass of {gas} is unknown, so its plumes have no mass or rate. Give molar_mass, in g/mol."
    )
    return math.nan
