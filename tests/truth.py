"""Independent truth: the paper's formulas, and plain numpy on events. Nothing here is ours."""

import json
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, expit

#: Equation 2.3 of the paper, for one cell.
DISTANCES = {
    "neyman": lambda s, b, m=np: s * s / (s + b),
    "reverse_kl": lambda s, b, m=np: s + b * m.log(1 - s / (s + b)),
    "bhattacharyya": lambda s, b, m=np: s + b - s / 2 - (s + b) * m.sqrt(1 - s / (s + b)),
    "jeffreys": lambda s, b, m=np: -s * m.log(1 - s / (s + b)),
    "kl": lambda s, b, m=np: -s - (s + b) * m.log(1 - s / (s + b)),
    "pearson": lambda s, b, m=np: s * s / b,
}
#: The paper's eventwise contributions Λ(U, V).
LAMBDAS = {
    "neyman": lambda u, v: -u * u + 2 * u * v,
    "reverse_kl": lambda u, v: 2 * (np.log(1 - u) + u) - 2 * np.log(1 - u) * v,
    "bhattacharyya": lambda u, v: (
        4 * (2 - (2 - u) / np.sqrt(1 - u)) + 4 * (1 / np.sqrt(1 - u) - 1) * v
    ),
    "jeffreys": lambda u, v: -u * u / (1 - u) + (u / (1 - u) - np.log(1 - u)) * v,
    "kl": lambda u, v: -2 * (np.log(1 - u) + u / (1 - u)) + 2 * u * v / (1 - u),
    "pearson": lambda u, v: (-u * u + (2 - u) * u * v) / (1 - u) ** 2,
}
#: Pearson distance on the toy at S = B = 1, by quadrature: the optimum, and the best flat cuts.
TOY = {
    (1, True): (4.73025, 4.53415),
    (2, True): (5.10087, 4.99908),
    (3, True): (5.20434, 5.14272),
    (4, True): (5.24734, 5.20600),
    (2, False): (4.88766, 4.73939),
    (3, False): (5.14282, 5.05715),
}
TOY_LIMIT = 5.31427


def bell(values, sigma):
    return np.exp(-0.5 * (values / sigma) ** 2) / (
        sigma * np.sqrt(2 * np.pi) * erf(10 / sigma / 2**0.5)
    )


def toy_cells(categorizer, disguise=lambda p: p, columns=400):
    """The toy's true signal and background at S = B = 1, shaped (column of x, category)."""
    x, x_c = np.meshgrid(
        (np.arange(columns) + 0.5) * 20 / columns - 10, (np.arange(800) + 0.5) / 80
    )
    density, area = bell(x, 2) * bell(x_c, 3), 20 / columns * 20 / 800
    category = categorizer(x, disguise(expit(np.log(400 * density))))
    inside = category[..., None] == np.arange(categorizer.categories)
    return (density[..., None] * inside).sum(axis=0) * area, inside.sum(axis=0) * area / 400


def toy_pearson(categorizer, disguise=lambda p: p):
    s, b = toy_cells(categorizer, disguise)
    return (s[b > 0] ** 2 / b[b > 0]).sum()


def cell_sums(edges, x, category, weight, categories):
    """Σ weight, shaped (bin, category)."""
    keep = (category >= 0) & (x >= edges[0]) & (x < edges[-1])
    bins = edges, np.arange(categories + 1) - 0.5
    return np.histogram2d(x[keep], category[keep], bins, weights=weight[keep])[0]


def stored(categorizer):
    with tempfile.TemporaryDirectory() as folder:
        categorizer.save(path := Path(folder) / "categorizer.json")
        return json.loads(path.read_text())


def categorize(categorizer, x, score, fold=None):
    """From its saved file alone, as docs/file-formats.md describes. Not for curves."""
    file, score = stored(categorizer), np.asarray(score, float)
    grid, place, inside = file["grid"], 0, np.isfinite(score)
    assert not file["smooth"] and grid["subdivisions"] == 1
    for axis, values in zip(grid["components"], x if isinstance(x, tuple) else [x], strict=False):
        if axis["labels"]:
            matches = np.equal.outer(values, axis["labels"])
            size, index = len(axis["labels"]), np.where(matches.any(-1), matches.argmax(-1), -1)
        else:
            size, index = len(axis["edges"]) - 1, np.digitize(np.float64(values), axis["edges"]) - 1
            index = index.clip(0, size - 1) if grid["clamp"] else index
        inside &= (index >= 0) & (index < size)
        place = place * size + index.clip(0, size - 1)
    sets = [file["thresholds"]] if fold is None else file["fold_thresholds"]
    category = np.full(len(score), -int(file["reject"]))
    for boundary in zip(*sets, strict=True):
        category += score >= np.array(boundary)[0 if fold is None else fold, place]
    return np.where(inside, category, -1)


def asimov_z(s, b, variance):
    """Cowan's formula for a background that is known from a control sample."""
    s, b, v = s[b > 0], b[b > 0], variance[b > 0]
    n = s + b
    terms = n * np.log(n * (b + v) / (b * b + n * v)) - b * b / v * np.log1p(v * s / (b * (b + v)))
    return np.sqrt(2 * terms.sum())


def expected_limit(s, b, variance):
    """The median CLs limit with that control sample, by a scan of each cell's background."""
    s, b, simulated = s[b > 0], b[b > 0], b[b > 0] ** 2 / variance[b > 0]
    factor = np.linspace(0.2, 1, 8001)[:, None]

    def deviance(mu):
        mean = factor * b + mu * s
        terms = mean - b - b * np.log(mean / b) + simulated * (factor - 1 - np.log(factor))
        return 2 * terms.min(axis=0).sum()

    return brentq(lambda mu: deviance(mu) - 1.96**2, 1e-6, 1e3)


def gaussian_z(s, b, variance):
    """The same with a Gaussian constraint, by a scan of each cell's background."""
    mean = b + s * np.linspace(0, 1, 20_001)[:, None]
    n = s + b
    return np.sqrt(
        (2 * (n * np.log(n / mean) - n + mean) + (mean - b) ** 2 / variance).min(0).sum()
    )


def paper_step(name, bins, p, weight, category, categories, reject):
    """Algorithm 1, event by event, with p_c averaged in each bin."""
    following = np.empty_like(category)
    for i in np.unique(bins):
        here = bins == i
        own = [here & (category == c) for c in range(categories)]
        purities = np.sort([np.average(p[one], weights=weight[one]) for one in own])
        rewards = LAMBDAS[name](purities[:, None], p[here])
        following[here] = np.where(reject & (rewards.max(axis=0) < 0), -1, rewards.argmax(axis=0))
    return following
