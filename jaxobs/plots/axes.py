"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes


def panels(ax: Any, wanted: int, *, share_x: bool = True) -> list[Axes]:
    """The axes given, or a new figure with `wanted` of them in a column."""
    if ax is None:
        # pyplot picks a display backend, so it is loaded only when a window may be needed.
        import matplotlib.pyplot as plt

        size = (8, 1.6 + 1.9 * wanted)
        ax = plt.subplots(wanted, sharex=share_x, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != wanted:
        raise ValueError(f"This plot has {wanted} panel(s), but ax holds {len(axes)} axes.")
    return axes


def plain(text: str) -> str:
    """Keep a user's label from being read as mathematics."""
    return text.replace("$", r"\$")
