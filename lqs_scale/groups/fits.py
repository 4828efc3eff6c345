"""Where pickles of format 2 look for `GroupFits`. Nothing imports this."""

from lqs_scale.api.group_result import GroupFits

__all__ = ["GroupFits"]
