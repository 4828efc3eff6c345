"""Simulated tables, each with one thing wrong or with nothing wrong. The benchmark uses them too."""

import numpy as np
import pandas as pd

KINDS = ("curve", "spread", "level", "span", "second population", None)


def table(kind, seed):
    """The model is y ~ a + b. The size, the scales and the form of the fault all vary with the seed."""
    g = np.random.default_rng([seed, KINDS.index(kind)])
    n, form = int(g.choice([300, 1000, 4000])), seed % 4
    a, b, other = g.uniform(1, 10, n) if seed % 3 else g.lognormal(1, 0.5, n), g.normal(size=n), g.normal(size=n)
    shop, noise = g.choice(list("pqrstu"), n), g.normal(size=n)
    mean = 10 + g.uniform(1.5, 3) * a + g.normal() * b
    wild = g.uniform(8, 40, n) * (g.choice([-1, 1], n) if seed % 2 else 1)
    bad = g.random(n) < g.uniform(0, 0.03)
    if kind == "curve":
        mean += (
            g.uniform(1, 3) * [0.3 * a**2, 12 * np.log(a), 4 * np.maximum(a - np.quantile(a, 0.7), 0), 2 * b**2][form]
        )
    elif kind == "spread":
        noise *= [0.3 * a, 0.1 * a**2, 0.002 * mean**2, np.exp(1.5 * np.minimum(a, 12) / np.median(a)) / 4][form]
    elif kind in ("level", "span"):
        start, width = g.uniform(0, 0.75), g.uniform(0.1, 0.25)
        place = pd.Series([other, np.arange(n), a, other][form]).rank(pct=True).to_numpy()
        inside = shop == "r" if kind == "level" else (place > start) & (place < start + width)
        bad |= inside & (g.random(n) < g.uniform(0.6, 1.2))
        wild = np.where(inside & (seed % 5 == 0), 12, wild)
    elif kind == "second population":
        second = g.random(n) < g.uniform(0.15, 0.4)
        mean += second * g.uniform(1, 2) * [-3 * a, 3 * (a - a.mean()), 10 + 4 * b, 8 * b][form]
    else:
        bad = g.random(n) < [0, 0.1, 0.2, 0.35][form]
        noise = g.standard_t(4, n) if seed % 7 == 0 else noise
    return pd.DataFrame({"a": a, "b": b, "other": other, "shop": shop, "y": mean + noise + bad * wild})
