"""Groups boxes into separate regions."""

import numpy as np
from numpy.typing import NDArray

Boxes = NDArray[np.float64]


def hull(boxes: Boxes) -> Boxes:
    return np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=-1)


def _split_at_gaps(boxes: Boxes, margins: list[float], members: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The members divided at the gaps in the first variable that has any."""
    for axis, margin in enumerate(margins):
        ordered = members[np.argsort(boxes[members, axis, 0], kind="stable")]
        with np.errstate(over="ignore"):
            gaps = boxes[ordered[1:], axis, 0] - margin > np.maximum.accumulate(boxes[ordered[:-1], axis, 1]) + margin
        if gaps.any():
            return np.split(ordered, np.flatnonzero(gaps) + 1)
    return [members]


def group_boxes(boxes: Boxes, loosely: bool = False) -> Boxes:
    """The hulls of the groups that gaps along the axes separate, in order. They are disjoint.

    Contraction leaves small gaps within one cluster. With `loosely`, only a gap of twice the widest box counts.
    """
    if len(boxes) < 2:
        return boxes.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        widths = (np.diff(boxes[:, axis]) for axis in range(boxes.shape[1]))  # one at a time, to spare memory
        margins = [width[width < np.inf].max(initial=0) for width in widths] if loosely else [0.0] * boxes.shape[1]
    regions = []
    stack = [np.arange(len(boxes))]
    while stack:
        members = stack.pop()
        groups = _split_at_gaps(boxes, margins, members) if len(members) > 1 else [members]
        if len(groups) == 1:
            regions.append(hull(boxes[members]))
        else:
            stack += groups[::-1]
    return np.array(regions)
