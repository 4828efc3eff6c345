"""Which requests fetch some ranges of a file's bytes, and in what order."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_LONGEST_REQUEST = 12 * 2**20
"""Longer ones would leave too few in flight, and shorter ones would spend more of their time waiting."""
_SHORTEST_SPLIT = 2**20
"""However many ranges are read side by side, none is cut into shorter requests."""
_PAGE_BYTES = 2**20
"""The size at which most writers of Parquet end a page."""
_MOST_GAP_SHARE = 0.1
"""Neighbouring ranges are fetched together while the bytes between them are at most this share of those wanted."""


class Range(NamedTuple):
    """The bytes from `start` up to `end`."""

    start: int
    end: int

    @property
    def size(self) -> int:
        """The number of bytes."""
        return self.end - self.start

    def holds(self, position: int) -> bool:
        """Whether this byte is one of them."""
        return self.start <= position < self.end

    def first(self, share: float) -> "Range":
        """This share of the bytes, and a page more, since a reader takes whole pages. At most all of them."""
        return Range(self.start, math.ceil(min(self.start + share * self.size + _PAGE_BYTES, self.end)))

    def without(self, others: Sequence["Range"]) -> Iterator["Range"]:
        """What is left outside the others, which are sorted."""
        start = self.start
        for other in others:
            if other.end > start and other.start < self.end:
                if other.start > start:
                    yield Range(start, other.start)
                start = other.end
        if start < self.end:
            yield Range(start, self.end)


class Request(NamedTuple):
    """One range to ask for."""

    range: Range
    wanted: int
    """The number of its bytes that will be read. The others lie between those."""
    turn: float
    """When it is first read: the number of its stage, and the share of that stage that comes before it."""


def requests_for(stages: Sequence[Sequence[Range]], at_hand: Sequence[Range], budget: int) -> list[Request]:
    """The requests for all that is not at hand, in the order in which they will be read.

    The ranges of one stage are read side by side, as the columns of a row group are. A long one is cut up, so that a
    piece of each fits into the `budget` of bytes at once.
    """
    requests = []
    for number, ranges in enumerate(stages):
        longest = min(max(budget // max(len(ranges), 1), _SHORTEST_SPLIT), _LONGEST_REQUEST)
        for whole in ranges:
            for piece in (piece for missing in whole.without(at_hand) for piece in _cut(missing, longest)):
                requests.append(Request(piece, piece.size, number + (piece.start - whole.start) / whole.size))
    return sorted(_merged(sorted(requests), min(budget // 4, _LONGEST_REQUEST)), key=lambda request: request.turn)


def _cut(whole: Range, longest: int) -> Iterator[Range]:
    size = math.ceil(whole.size / math.ceil(whole.size / longest))
    for start in range(whole.start, whole.end, size):
        yield Range(start, min(start + size, whole.end))


def _merged(requests: list[Request], longest: int) -> list[Request]:
    """Neighbours in the file as one. The later pieces of a long range stay apart, since their turn comes later."""
    merged: list[Request] = []
    for request in requests:
        if merged and merged[-1].turn.is_integer() and request.turn.is_integer():
            last = merged[-1]
            both = Range(last.range.start, max(last.range.end, request.range.end))
            wanted = last.wanted + request.wanted
            if both.size <= min(longest, (1 + _MOST_GAP_SHARE) * wanted):
                merged[-1] = Request(both, wanted, min(last.turn, request.turn))
                continue
        merged.append(request)
    return merged
