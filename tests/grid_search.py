"""The starts that a sensor cannot tell from a point, by trying a grid of them in NumPy and without any of imhse."""

import numpy as np


def monod(X, S):
    """The output of the built-in batch model, and its next state."""
    mu = 0.4 * S / (5 + S)
    return (0.1 * mu + 0.01) * X, (X * (1 + 0.1 * mu), S - 0.1 * mu * X / 0.8)


def fitting_starts(law, point, box, ranges, rows, absolute=0.0, relative=0.0, side=300):
    """[m, 2]: the points of a grid over `box` that keep to the ranges and explain the point's readings."""
    starts = np.array(np.meshgrid(*(np.linspace(*ends, side) for ends in box))).reshape(2, -1)
    states, (low, high) = starts, np.transpose(ranges)[..., None]
    for _ in range(rows):
        reading, point = law(*point)
        output, following = law(*states)
        fits = np.abs(output - reading) <= absolute + relative * abs(reading)
        fits &= ((low <= states) & (states <= high)).all(axis=0)
        starts, states = starts[:, fits], np.array(following)[:, fits]
    return starts.T


def covered(boxes, points):
    """Whether each point lies in some box of [m, n, 2]."""
    return ((boxes[:, None, :, 0] <= points) & (points <= boxes[:, None, :, 1])).all(axis=2).any(axis=0)
