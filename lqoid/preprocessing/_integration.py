"""Linear responses integrated over time, as from acceleration to velocity."""

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from lqoid._support import warn
from lqoid.data import has_records, read_layout

# An impulse response ends with this share of its samples, and has decayed if their root mean square
# is below the second share of its largest stretch's.
_TAIL, _DECAYED = 0.1, 0.05
# Kernels are smooth in time, which suits a high degree.
_DEGREE = 5


def integrated(data: xr.Dataset, times: int) -> xr.Dataset:
    """Return `h1`, with its derivative and its deviations, integrated once or twice."""
    if has_records(data):
        raise ValueError(
            "Integrated records drift, so integrate= takes frequency or impulse responses. Give "
            "those, as in KernelEstimator(quadratic=False).fit(records).kernels_; or integrate y "
            "yourself, and pass u and y through the same high-pass filter."
        )
    layout = read_layout(data)
    (axis,), names = layout.dims["h1"], layout.names
    points = layout.axes[axis]
    if layout.domain == "frequency":
        data = data.isel({axis: points != 0})  # the integral of a constant has no steady state
        s = xr.Variable(axis, 1j * points[points != 0])
        h1, changed = data[names["h1"]].variable, {}
        changed[names["h1"]] = h1 / s**times
        if "dh1" in names:
            changed[names["dh1"]] = (data[names["dh1"]].variable - times * h1 / s) / s**times
        for name in {"h1_std", "dh1_std"} & set(names):
            changed[names[name]] = data[names[name]].variable / abs(s) ** times
        # The type tells the samples' round-off, and so must stay.
        return data.assign({
            name: x.astype(np.result_type(data[name].dtype, "f4" if "std" in name else "c8"))
            for name, x in changed.items()
        })  # fmt: skip
    h1 = data[names["h1"]].variable.transpose(axis, ...)
    values = np.asarray(h1.values, float)
    if len(np.unique(points)) < max(len(points), _DEGREE + 1) or not np.isfinite(values).all():
        raise ValueError(
            f"To be integrated, an impulse response needs over {_DEGREE} distinct times, and no "
            "missing sample."
        )
    order = np.argsort(points)
    values = _from_the_end(points[order], values[order], times)[np.argsort(order)]
    return data.drop_vars(names.values()).assign(h1=(h1.dims, values))


def _from_the_end(t: np.ndarray, values: np.ndarray, times: int) -> np.ndarray:
    """Choose each constant so that the integral decays.

    The start cannot tell it: an accelerometer's impulse at time 0 is not among the samples.
    """
    count = max(2, round(_TAIL * len(t)))
    power = np.sum(values.reshape(len(t), -1) ** 2, axis=1)
    stretches = np.convolve(power, np.ones(count), "valid")
    if stretches[-1] > _DECAYED**2 * stretches.max():
        warn(
            "not-decayed",
            f"The impulse response ends at {np.sqrt(stretches[-1] / stretches.max()):.0%} of its "
            "size, so its integral is unsure. Record for longer, or use a frequency response.",
        )
    # A window keeps what still rings in the tail from biasing its mean.
    window = np.hanning(count + 2)[1:-1]
    for _ in range(times):
        values = make_interp_spline(t, values, k=_DEGREE).antiderivative()(t)
        values = values - np.average(values[-count:], axis=0, weights=window)
    return values
