"""Tables of several groups, and the fits to compare theirs with."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pyarrow as pa

import lqs_scale
from lqs_scale.groups.each import Recipe
from tests import samples


def shops(sizes, keys=None, seed=0):
    """Shuffled rows, of which a fifth are outliers. The slope of x in group g is g."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, z, noise = rng.normal(size=(3, len(group)))
    y = group * x + z + 0.1 * noise + 20 * (rng.random(len(group)) < 0.2)
    return pa.table({"shop": group if keys is None else keys.take(group), "x": x, "z": z, "y": y})


def fit_groups(data, by="shop", *arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lqs_scale.LqsWarning)
        return lqs_scale.fit_groups(data, by, *arguments, **settings)


def rows_of(data, key):
    return data.filter([value == key for value in data["shop"].to_pylist()]).drop_columns("shop")


def essence(result):
    """All but the timings, the advice, and the notes and lineage, which a fit by groups gives once for all."""
    candidates = [replace(one, seconds=0.0, seconds_to_best=None) for one in result.candidates]
    return replace(result, candidates=candidates, advice=None, warnings=[], skipped_columns={}, lineage=None).to_dict()


def alone(data, key, **settings):
    return essence(samples.fit(rows_of(data, key), **({"method": "search"} | settings)))


class Deadly(Recipe):
    """A group of 41 rows ends the process that fits it."""

    def fit(self, source, *rest):
        if source.rows == 41:
            os._exit(1)
        return super().fit(source, *rest)
