"""The geometry of a line chart. A template turns it into SVG."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

WIDTH, HEIGHT = 300, 100
_MIN_SECONDS = 60.0


class Line(NamedTuple):
    name: str
    latest: float | None
    path: str
    area: str


class Chart(NamedTuple):
    top: float
    seconds: float
    """How far back the left edge is."""
    lines: list[Line]


def chart(times: Sequence[float], series: Mapping[str, Sequence[float | None]]) -> Chart:
    """None is a reading that could not be taken. It leaves a gap, since a line there would be a guess."""
    end = times[-1] if times else 0.0
    seconds = max(end - times[0] if times else 0.0, _MIN_SECONDS)
    top = _round_up(max((value or 0 for values in series.values() for value in values), default=0))
    lines = []
    for name, values in series.items():
        runs: list[list[tuple[float, float]]] = [[]]
        for time, value in zip(times, values, strict=True):
            if value is None:
                runs.append([])
            else:
                runs[-1].append((WIDTH * (1 - (end - time) / seconds), HEIGHT * (1 - value / top)))
        drawn = [(run, " ".join(f"{x:.1f},{y:.1f}" for x, y in run)) for run in runs if run]
        # "h0" makes a lone reading a dot.
        path = "".join(f"M{points}h0" for _, points in drawn)
        area = "".join(f"M{points}V{HEIGHT}H{run[0][0]:.1f}Z" for run, points in drawn)
        lines.append(Line(name, values[-1] if values else None, path, area))
    return Chart(top, seconds, lines)


def _round_up(value: float) -> float:
    """The top of the axis: a round number whose half, the middle label, is round too."""
    unit = 10.0 ** math.floor(math.log10(max(value, 2)))
    return next(step * unit for step in (1, 2, 4, 6, 8, 10) if step * unit >= max(value, 2))
