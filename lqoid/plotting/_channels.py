"""The report's small multiples of `h1`: one cell for each channel."""

from typing import Any

import numpy as np

from lqoid.estimator import MOST_CHANNELS
from lqoid.plotting._comparison import Comparison
from lqoid.plotting._linear_kernel import compare_h1
from lqoid.plotting._scales import thin_grid

# In inches: a cell, and the title and labels around them all.
_CELL_HEIGHT, _MARGIN = 2.1, 1.0
# The largest channels are told from this many samples.
_PROBES = 200


class ChannelPanels:
    """Data against model for the largest few outputs and inputs, in rows and columns."""

    def __init__(self, pair: Comparison, held_out: Comparison | None) -> None:
        kernel = pair.kernel(1)
        probes = kernel.values.at(kernel.rows, thin_grid(kernel.columns, _PROBES))
        peaks = np.nan_to_num(np.abs(probes)).max(axis=(0, 1, 3))
        outputs, inputs = (
            np.sort(np.argsort(-peaks.max(axis=axis), kind="stable")[:MOST_CHANNELS])
            for axis in (1, 0)
        )
        channels: list[tuple[int, ...]] = [(k, 0, j) for k in outputs for j in inputs]
        self.display = compare_h1(pair, held_out=held_out, shown=channels)
        # One column would leave the page's width unused.
        self.shape = (len(outputs), len(inputs)) if len(inputs) > 1 else (1, len(outputs))
        self.height = _MARGIN + _CELL_HEIGHT * max(self.shape[0], 1.5)

    def draw(self, part: Any) -> None:
        """Fill a subfigure."""
        (rows, columns), display = self.shape, self.display
        axes = part.subplots(2 * rows, columns, sharex=True, height_ratios=[2, 1] * rows)
        legend: dict[str, Any] = {}
        for k, name in enumerate(display.names or ()):
            row, column = divmod(k, columns)
            top, bottom = cell = axes[2 * row : 2 * row + 2, column]
            display._channel(k)._plot(cell, is_small=True)
            handles, labels = top.get_legend_handles_labels()
            legend |= dict(zip((x.partition(" (")[0] for x in labels), handles, strict=True))
            top.set_title(name, size="small", loc="right", pad=3)
            low, high = top.get_ylim()
            if high > 10 * low:  # unlabelled ticks would take most of the time of drawing
                top.minorticks_off()
            for ax in cell:
                ax.tick_params(axis="x", which="minor", bottom=False)
                ax.tick_params(which="both", labelsize="x-small")
                ax.set_ylabel(ax.get_ylabel() if column == 0 else "", size="small")
                ax.yaxis.get_offset_text().set_size("x-small")
            bottom.set_xlabel(bottom.get_xlabel() if row == rows - 1 else "")
        part.align_ylabels(axes[:, 0])
        part.suptitle(display.title)
        place = {"loc": "upper right", "ncols": len(legend), "columnspacing": 1, "handlelength": 1}
        part.legend(legend.values(), legend, frameon=False, fontsize="small", **place)
