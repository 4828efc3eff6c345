from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer, Largest, RowBuffer, as_arrays, from_arrays
from lqs_scale.core.blocks import Block


@dataclass
class Everything(Accumulator):
    count: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros(2))
    most: Largest = field(default_factory=lambda: Largest(np.full(2, -np.inf)))
    piles: list = field(default_factory=lambda: [ArrayBuffer(), ArrayBuffer()])
    rows: RowBuffer = field(default_factory=RowBuffer)


def found(values):
    accumulator = Everything(1, np.array(values), Largest(np.array(values)))
    accumulator.piles[0].append(np.array(values))
    accumulator.rows.append(Block(np.array([values]), np.array(values), np.ones(2), np.arange(2)))
    return accumulator


def assert_is_both(accumulator):
    assert (accumulator.count, accumulator.sums.tolist(), accumulator.most.values.tolist()) == (2, [4, 7], [3, 5])
    assert accumulator.piles[0].joined().tolist() == accumulator.rows.block().y.tolist() == [1, 5, 3, 2]
    assert (len(accumulator.piles[1]), accumulator.rows.block().cluster) == (0, None)


def test_each_kind_of_field_adds_up_in_its_own_way_and_in_order():
    assert_is_both(Everything() + found([1.0, 5.0]) + Everything() + found([3.0, 2.0]))


def test_a_tally_goes_on_adding_up_after_being_stored_as_arrays(tmp_path):
    np.savez(tmp_path / "saved.npz", **as_arrays([found([1.0, 5.0])], "job"))
    with np.load(tmp_path / "saved.npz", allow_pickle=False) as saved:
        (loaded,) = from_arrays([Everything()], dict(saved), "job")
    assert_is_both(loaded + found([3.0, 2.0]))
