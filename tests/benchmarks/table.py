"""A line of the benchmarks' table."""

from typing import NamedTuple


class Row(NamedTuple):
    """`work` ends in the figures' unit. `ratio` is the rival's figure over ours unless given. `timed` names a slice."""

    work: str
    ours: float
    rival: float | None
    target: str
    holds: bool
    ratio: float | None = None
    timed: str = ""

    def __str__(self):
        ratio = self.ratio or (self.rival and self.rival / self.ours)
        verdict = "" if not self.target else "ok" if self.holds else "SHORT"
        return _line(self.work, *map(_number, (self.ours, self.rival, ratio)), self.target, verdict, self.timed)


def at_most(work, ours, base, times, timed=""):
    """Ours may be so many `times` the base."""
    return Row(work, ours, base, f"at most {times} x", ours <= times * base, ours / base, timed)


def _number(value):
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _line(work, ours, rival, ratio, target, verdict, timed):
    return f"{work:<68}{ours:>9}{rival:>9}{ratio:>7}  {target:<29}{verdict:<7}{timed}".rstrip()


HEAD = _line("work", "ours", "rival", "ratio", "target", "", "slice timed")
