"""Sifts the onsets and sizes of one fault, with quick trials first, since most faults fail those."""

import math
from typing import NamedTuple

from imhse.studies.diagnosis._trial import Case, Depth, Trials, narrowed


class _Round(NamedTuple):
    whole: Depth
    """For a trial of all the cases at once, which narrows the size."""
    part: Depth
    """For trials of the halves of a case, which narrow the onset."""
    work: float


_ROUNDS = (
    _Round(Depth(0.02, 4, 0, 4), Depth(0.02, 4, 0, 4), 1e8),
    _Round(Depth(0.05, 24, 4, 8), Depth(0.05, 12, 4, 16), 3e8),
    _Round(Depth(0.2, None, 16, 64), Depth(0.2, 32, 16, 64), 1e9),
)


def sift(trials: Trials) -> Case | None:
    """One case that holds every onset and size that is not ruled out, or None if all are."""
    whole = trials.case(0, trials.evidence.alarm)
    cases = [whole] if whole else []
    for stage in _ROUNDS:
        if not cases:
            return None
        limit = trials.work + stage.work * trials.evidence.settings.effort
        if len(cases) > 1 or stage is not _ROUNDS[0]:
            found = trials.run(_hull(cases), stage.whole)
            parts = [narrowed(case, found.size, found.onset) for case in cases] if found else []
            cases = [case for case in parts if case]
        while trials.work < limit and (case := _widest_at_an_end(cases)):
            cases.remove(case)
            halves = (trials.run(half, stage.part) for half in _halves(trials, case))
            cases += [half for half in halves if half]
    return _hull(cases) if cases else None


def _hull(cases: list[Case]) -> Case:
    return Case(
        min(case.first for case in cases),
        max(case.last for case in cases),
        (min(case.size[0] for case in cases), max(case.size[1] for case in cases)),
        (min(case.onset[0] for case in cases), max(case.onset[1] for case in cases)),
    )


def _widest_at_an_end(cases: list[Case]) -> Case | None:
    """Only a case that reaches an end of the hull can narrow it."""
    if not cases:
        return None
    hull = _hull(cases)
    outer = [
        case
        for case in cases
        if case.first < case.last
        and (hull.first == case.first or hull.last == case.last or set(hull.size) & set(case.size))
    ]
    return max(outer, key=lambda case: case.last - case.first, default=None)


def _halves(trials: Trials, case: Case) -> list[Case]:
    """Cuts nearer to the alarm than to the start, as a fault is mostly noticed soon."""
    after = trials.evidence.alarm + 1
    cut = after - math.isqrt((after - case.first) * (after - case.last))
    cut = min(max(cut, case.first + 1), case.last)
    halves = trials.case(case.first, cut - 1, case), trials.case(cut, case.last, case)
    return [half for half in halves if half]
