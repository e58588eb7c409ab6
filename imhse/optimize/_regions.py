"""Groups boxes into separate regions."""

import numpy as np
from numpy.typing import NDArray

Boxes = NDArray[np.float64]


def hull(boxes: Boxes) -> Boxes:
    return np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=-1)


def _split_at_gaps(lower: Boxes, upper: Boxes, members: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The members divided at the gaps in the first variable that has any."""
    for axis in range(lower.shape[1]):
        ordered = members[np.argsort(lower[members, axis], kind="stable")]
        gaps = lower[ordered[1:], axis] > np.maximum.accumulate(upper[ordered[:-1], axis])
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
        margin = np.nan_to_num(boxes[..., 1] - boxes[..., 0], posinf=0.0).max(axis=0) if loosely else 0.0
        lower, upper = boxes[..., 0] - margin, boxes[..., 1] + margin
    regions = []
    stack = [np.arange(len(boxes))]
    while stack:
        members = stack.pop()
        groups = _split_at_gaps(lower, upper, members) if len(members) > 1 else [members]
        if len(groups) == 1:
            regions.append(hull(boxes[members]))
        else:
            stack += groups[::-1]
    return np.array(regions)
