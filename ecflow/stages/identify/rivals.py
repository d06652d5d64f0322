"""Ordinary ground and damaged spectra, which compete with the targets for every pixel."""

import numpy as np

# Typical reflectance in thousandths, at wavelengths in nm: green leaves, dry plants, soil and water.
_KNOTS = np.array([
    (400, 25, 82, 60, 30), (450, 30, 109, 90, 35), (500, 36, 139, 120, 42), (550, 80, 169, 165, 50),
    (600, 55, 202, 215, 35), (650, 40, 239, 245, 25), (680, 32, 261, 260, 22), (700, 85, 277, 270, 22),
    (720, 230, 292, 278, 14), (750, 430, 315, 290, 8), (800, 480, 348, 305, 8), (900, 495, 402, 320, 5),
    (970, 475, 440, 335, 4), (1080, 495, 475, 360, 4), (1200, 410, 480, 380, 3), (1280, 425, 510, 392, 3),
    (1350, 330, 515, 398, 3), (1400, 180, 480, 380, 3), (1450, 100, 385, 385, 3), (1500, 130, 395, 402, 3),
    (1580, 215, 440, 415, 3), (1660, 250, 475, 422, 3), (1730, 225, 450, 425, 3), (1780, 205, 450, 425, 3),
    (1830, 215, 480, 425, 3), (1880, 110, 440, 400, 3), (1930, 35, 290, 360, 3), (2000, 55, 355, 400, 3),
    (2050, 75, 325, 408, 3), (2100, 90, 295, 412, 3), (2150, 105, 310, 408, 3), (2210, 120, 335, 390, 3),
    (2270, 100, 280, 398, 3), (2310, 83, 262, 392, 3), (2350, 75, 258, 385, 3), (2390, 63, 258, 378, 3),
    (2450, 42, 235, 355, 3), (2500, 32, 195, 335, 3),
])  # fmt: skip
SHADE = "shade"


def ordinary_ground(wavelengths: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """As reflectance from 0 to 1. Plants come at several covers, which change the shape of their logarithm."""
    at, values = _KNOTS[:, 0], _KNOTS[:, 1:].T / 1000
    # Averaging over 24 nm rounds the corners at the knots.
    steps = np.linspace(-12, 12, 7)[:, None]
    green, dry, soil, water = (np.interp(wavelengths + steps, at, own).mean(axis=0) for own in values)
    covers = green, 0.7 * green + 0.3 * dry, 0.4 * green + 0.6 * soil, 0.5 * green + 0.1
    return [
        *(("green plants", cover) for cover in covers),
        ("dry plants", dry),
        ("dry plants", 0.2 * green + 0.8 * dry),
        ("soil", soil),
        ("water", water),
    ]


def damage(wavelengths: np.ndarray, level: np.ndarray | float = 1.0) -> np.ndarray:
    """On (fault, band): a spike in each band, and a step at each band to either end."""
    steps = wavelengths > wavelengths[:, None]
    return np.vstack([np.eye(len(wavelengths)), steps, ~steps]) * level
