"""Slow, plain versions of the mathematics, which share no code with the product."""

import numpy as np
import xarray as xr

NINE = ["amf", "ec-amf", "kelly", "ftmf", "ec-ftmf", "acute", "2spade", "ec-2spade", "spade"]
TWELVE = [*NINE, "rx", "mf", "ace"]


def make_cube(rows, columns, bands, seed=0, nu=8):
    """Correlated t pixels about a bright mean, and a target."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(bands) + rng.normal(size=(bands, bands)) / np.sqrt(bands) / 2
    pixels = rng.normal(size=(rows, columns, bands)) @ mixing
    pixels *= np.sqrt((nu - 2) / rng.chisquare(nu, (rows, columns, 1)))
    mean = rng.uniform(8, 12, bands)
    return pixels + mean, mean + rng.normal(size=bands) * 3


def with_wavelengths(cube, wavelengths, **attrs):
    return xr.Dataset({"cube": (("y", "x", "band"), cube)}, {"wavelength": ("band", wavelengths)}, attrs)


def moments(pixels):
    pixels = np.asarray(pixels, float).reshape(-1, pixels.shape[-1])
    return pixels.mean(axis=0), np.atleast_2d(np.cov(pixels.T, bias=True)), len(pixels)


def score_pixel(name, x, t, mean, covariance, count, nu):
    """One detector at one pixel, on whitened vectors and with NumPy's polynomial roots."""
    d = len(x)
    x, t, mean = np.linalg.solve(np.linalg.cholesky(covariance), np.c_[x, t, mean]).T
    u, s = x - mean, t - mean
    distance, amf = u @ u, t @ u / np.sqrt(t @ t)
    simple = {
        "rx": distance,
        "mf": s @ u / (s @ s),
        "ace": s @ u / np.sqrt(s @ s * distance),
        "amf": amf,
        "ec-amf": amf * np.sqrt((nu - 1) / (nu - 2 + distance)),
        "kelly": amf * np.sqrt((count + 1) / (count + 1 + distance)),
    }
    if name in simple:
        return simple[name]
    gaussian = name in ("ftmf", "2spade")
    m, k = (d + nu, nu - 2) if name.startswith("ec-") else (count + 1, count + 1)

    def best(fixed, scaled):
        a, b, c = fixed @ fixed, 2 * fixed @ scaled, scaled @ scaled
        polynomial = [d, -b / 2, -c] if gaussian else [d * (k + a), (d - m / 2) * b, (d - m) * c]
        beta = np.clip(np.roots(polynomial).real.max(), 1e-4, 1)
        q = np.sum((fixed + scaled / beta) ** 2)
        gain = (distance - q) / 2 if gaussian else m / 2 * np.log((k + distance) / (k + q))
        return gain - d * np.log(beta), beta

    if name in ("ftmf", "ec-ftmf", "acute"):
        return best(s, x - t)[0]
    score, beta = best(t * (t @ mean) / (t @ t) - mean, x - t * (t @ x) / (t @ t))
    return score if t @ (x - beta * mean) >= 0 else best(-mean, x)[0]


def ring_mask(shape, row, column, window, guard, step=1):
    inside = np.zeros(shape, bool)
    centre = [position // step * step + step // 2 for position in (row, column)]
    for side, value in ((window, True), (guard + step - 1, False)):
        top, left = (min(max(c - side // 2, 0), n - side) for c, n in zip(centre, shape, strict=True))
        inside[top : top + side, left : left + side] = value
    return inside


def multiscale_statistics(cube, training, components, window, guard, step=1, loading=0, shrinkage=0):
    """A function of row and column that gives the mean, covariance and count, as `multiscale` defines them."""
    shape, bands = training.shape, cube.shape[2]
    mean, shared, count = moments(cube[training])
    around = {place: ring_mask(shape, *place, 3, 1) & training for place in np.ndindex(shape)}
    sampled = [place for place in around if training[place] and around[place].sum() >= 3]
    pixels = np.array([cube[place] for place in sampled]) - mean
    nearby = np.array([cube[around[place]].mean(axis=0) for place in sampled]) - mean

    def regularised(covariance):
        blend = (1 - shrinkage) * covariance + shrinkage * shared
        return blend + loading * np.diag(np.diag(blend))

    def scatter_of(rows):
        return rows.T @ rows / len(rows)

    def distances(covariance):
        """Each pixel's, and the 97th percentile of the sample's."""
        axes = np.linalg.eigh(regularised(shared))[1][:, -32:]
        offsets = np.nan_to_num(cube - mean) @ axes
        found = (offsets @ np.linalg.inv(axes.T @ regularised(covariance) @ axes) * offsets).sum(axis=2)
        return found, np.quantile([found[place] for place in sampled], 0.97) * (1 + 1e-7)

    distance, limit = distances(shared)
    distance, limit = distances(scatter_of(pixels[[distance[place] <= limit for place in sampled]]))
    typical = training & (distance <= max(limit, 12 * min(bands, 32)))
    pixels, nearby = (rows[[typical[place] for place in sampled]] for rows in (pixels, nearby))
    ridge = regularised(scatter_of(pixels - nearby))
    weights = np.linalg.solve(scatter_of(nearby) + ridge, nearby.T @ pixels / len(pixels))

    plain = scatter_of(pixels - nearby @ weights)
    whole = regularised(plain)
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(whole))
    white, back = axes / np.sqrt(variances), axes * np.sqrt(variances)
    added = white.T @ (whole - (1 - shrinkage) * plain) @ white

    means, (rows, columns) = np.full(cube.shape, np.nan), np.indices(shape)
    for row, column in np.ndindex(shape):
        near = typical & (np.maximum(abs(rows - row), abs(columns - column)) == 1)
        if near.sum() >= 3:
            means[row, column] = mean + (cube[near].mean(axis=0) - mean) @ weights
    supported, leading = np.isfinite(means[..., 0]), np.arange(bands) < components
    kept = np.outer(leading, leading) | np.eye(bands, dtype=bool)

    def at(row, column):
        if not supported[row, column]:
            return mean, shared + loading * np.diag(np.diag(shared)), count
        ring = (cube - means)[
            ring_mask(shape, row, column, window, guard, step) & typical & supported
        ] @ white
        scatter = ring.T * ((bands + 10) / (10 + (ring**2).sum(axis=1))) @ ring
        own = ((1 - shrinkage) * scatter + len(ring) * added + 8 * np.eye(bands)) / (len(ring) + 8)
        return means[row, column], back @ (own * kept) @ back.T, len(sampled)

    at.followed = lambda added: (added @ weights @ white) @ (added @ white) / np.sum((added @ white) ** 2)
    return at


def score_scene(cube, target, names, nu, statistics_at, places=None):
    """(detector, y, x) scores. `statistics_at(row, column)` gives mean, covariance and count, or None."""
    scores = np.full((len(names), *cube.shape[:2]), np.nan)
    for place in np.ndindex(cube.shape[:2]) if places is None else places:
        if np.isfinite(cube[place]).all() and (found := statistics_at(*place)) is not None:
            t = target(found[0]) if callable(target) else target
            scores[(slice(None), *place)] = [score_pixel(n, cube[place], t, *found, nu) for n in names]
    return scores


def assert_scores(actual, expected, tolerance=1e-5):
    np.testing.assert_allclose(np.squeeze(actual), np.squeeze(expected), rtol=tolerance, atol=tolerance)
