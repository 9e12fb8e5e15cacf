"""A picture of a matrix's blocks."""

from typing import TYPE_CHECKING

import numpy as np

from ._arguments import missing
from ._call.result import check
from ._hodlr.matrix import HODLR, layout
from ._jax.tracing import scoped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAF_COLOR = "#39424e"
_SMALLEST_LABELLED = 1 / 40  # of the matrix's side: a rank would not fit in a smaller block


@scoped
def plot(A: HODLR, ax: "Axes | None" = None) -> "Axes":
    """Draw the block structure: leaves dark, and each other block with its rank, white if zero.

    The rank is the number of columns in use, which `truncate` brings down to the numerical rank.

    Args:
        A: A matrix, or a factor such as `qr.R`.
        ax: The Matplotlib axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jhodlr
        >>> axes = jhodlr.plot(jhodlr.gallery.random(0, 8, rank=3, leaf_size=4))
        >>> [label.get_text() for label in axes.texts]
        ['3', '3']
    """
    try:
        from matplotlib import colormaps, pyplot
        from matplotlib.patches import Polygon
    except ImportError as error:
        raise missing("matplotlib", "jhodlr.plot", "plot") from error
    blocks = layout(check(A) if isinstance(A, HODLR) else A)
    axes = pyplot.subplots()[1] if ax is None else ax
    (m, n), largest = A.shape, max(np.asarray(A.ranks).max(initial=0), 1)

    def draw(corners: list[tuple[float, float]], color: object) -> None:
        axes.add_patch(Polygon(corners, facecolor=color, edgecolor="#9aa3ad", linewidth=0.4))

    def box(top: int, bottom: int, left: int, right: int) -> list[tuple[float, float]]:
        return [(left, top), (right, top), (right, bottom), (left, bottom)]

    for depth, ranks in enumerate(np.asarray(blocks.columns_in_use()).T):
        rows, cols = (np.cumsum([0, *x.sibling_sizes(depth)]) for x in (blocks.rows, blocks.cols))
        for a, rank in enumerate(ranks[:: len(ranks) >> (depth + 1)]):
            top, bottom, left, right = rows[a], rows[a + 1], cols[a ^ 1], cols[(a ^ 1) + 1]
            shade = colormaps["Blues"](0.12 + 0.4 * rank / largest) if rank else "white"
            draw(box(top, bottom, left, right), shade)
            room = min((bottom - top) / m, (right - left) / n)
            if rank and room > _SMALLEST_LABELLED:
                x, y, size = (left + right) / 2, (top + bottom) / 2, min(4 + 50 * room, 14)
                axes.text(x, y, str(rank), ha="center", va="center", fontsize=size)

    rows, cols = (np.cumsum([0, *sizes]) for sizes in A.partition)
    leaves = np.asarray(blocks.cleared().leaves)
    above, beneath = np.triu(leaves, 1).any(), np.tril(leaves, -1).any()
    for top, bottom, left, right in zip(rows, rows[1:], cols, cols[1:], strict=False):
        corners, side = box(top, bottom, left, right), min(bottom - top, right - left)
        if above and not beneath:
            corners[2:] = (right, top + side), (left + side, top + side)
        elif beneath and not above:
            corners[1:3] = (left + side, top + side), (left + side, bottom)
        draw(corners, _LEAF_COLOR)
    axes.set(xlim=(0, n), ylim=(m, 0), aspect="equal" if 0.2 <= m / n <= 5 else "auto")
    return axes
