"""What a kernel dataset holds, and under which names: the checks that read no samples."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import xarray as xr

from lqoid.data._units import radians_per_second, seconds
from lqoid.samples import LOOKUP_RTOL, Domain, distinct, locate

AXES = {"t": "time", "omega": "frequency", "freq": "frequency", "frequency": "frequency"}
CHANNELS = {1: ("output", "input"), 2: ("output", "input1", "input2")}
ORDERS = {
    name.format(order): order for order in (1, 2) for name in ("h{}", "dh{}", "h{}_std", "dh{}_std")
}
# h2 may be given as ``z(a)' W z(b)``. These hold z, laid out as their linear namesakes are.
FACTORS = {name.replace("1", "2_factor"): name for name in ORDERS if ORDERS[name] == 1}
WEIGHTS = "h2_weights"
# The diagonal ``H2(-iw, iw)`` alone, which has no phase, and its standard deviation.
POWER, POWER_STD = "power", "power_std"


@dataclass(frozen=True)
class Layout:
    """The names and axes of a kernel dataset.

    Attributes
    ----------
    names : the dataset's own name of each variable present, by its name in `ORDERS`.
    dims : the sampled dimensions of each of those variables.
    axes : each sampled dimension's values in s or rad/s, in the dataset's order.
    nodes, weights : the quadrature given by the data, by side ("p", "q"), sorted.
    rtol : the relative distance within which two coordinates are the same.
    """

    domain: Domain
    names: dict[str, str]
    dims: dict[str, tuple[str, ...]]
    axes: dict[str, np.ndarray]
    nodes: dict[str, np.ndarray]
    weights: dict[str, np.ndarray]
    n_outputs: int
    n_inputs: int
    rtol: float


def kernel_names(data: xr.Dataset) -> dict[str, str]:
    """Map the standard names of the kernel variables present to the dataset's own."""
    names = {}
    for name in ORDERS:
        found = [alias for alias in (name, name.replace("h", "H")) if alias in data.data_vars]
        if len(found) > 1:
            raise ValueError(f"The data hold both {found[0]!r} and its alias {found[1]!r}.")
        if found:
            names[name] = found[0]
    return names | {name: name for name in FACTORS if name in data.data_vars}


def is_factored(data: xr.Dataset) -> bool:
    """Tell whether the data hold `h2` as a factor and weights."""
    return "h2_factor" in data.data_vars


def is_power(data: xr.Dataset) -> bool:
    """Tell whether the data hold a power, and neither kernels nor records."""
    return POWER in data.data_vars and not (has_records(data) or kernel_names(data))


def has_records(data: xr.Dataset) -> bool:
    """Tell whether the data hold an input or output record."""
    return "u" in data.data_vars or "y" in data.data_vars


def read_layout(data: xr.Dataset) -> Layout:
    """Check the structure of the kernel variables and describe it."""
    if is_power(data):
        return _power_layout(data)
    names = kernel_names(data)
    if set(names) & set(FACTORS):
        return _factored_layout(data, names)
    if "h1" not in names and "h2" not in names:
        raise ValueError(
            "The data hold neither kernels ('h1', 'h2') nor records ('u', 'y') nor a 'power'; "
            f"their variables are {list(data.data_vars)}."
        )
    dims = {name: _sampled_dims(data, own, ORDERS[name]) for name, own in names.items()}
    for name in names:
        parent = name.removesuffix("_std") if name.endswith("std") else f"h{ORDERS[name]}"
        if parent not in names:
            raise ValueError(f"The data hold {names[name]!r} but no {parent!r}.")
        if set(data.variables[names[name]].dims) != set(data.variables[names[parent]].dims):
            raise ValueError(
                f"{names[name]!r} has dimensions {data[names[name]].dims}, expected those of "
                f"{names[parent]!r}, {data[names[parent]].dims}."
            )
    sampled = sorted({dim for each in dims.values() for dim in each})
    domains = {AXES[dim.rstrip("12")] for dim in sampled}
    if len(domains) > 1:
        raise ValueError(f"The kernels mix time and frequency coordinates: {sampled}.")
    domain: Domain = "time" if domains == {"time"} else "frequency"
    for name, own in names.items():
        real = domain == "time" or name.endswith("std")
        if data.variables[own].dtype.kind not in ("fiu" if real else "fiuc"):
            kind = "real numbers" if real else "numbers"
            raise ValueError(f"{own!r} must hold {kind}, got dtype {data[own].dtype}.")
    axes = {dim: _read_axis(data, dim, domain) for dim in sampled}
    _check_units_agree(data, sampled, domain)
    grids = [*sampled, *({"node_p", "node_q"} & set(data.variables))]
    rtol = max([LOOKUP_RTOL] + [4 * precision(data.variables[name].dtype) for name in grids])
    nodes, weights = _read_quadrature(data, sampled[0], domain)
    if domain == "time" and not nodes and "t1" in axes:
        nodes = _implied_nodes(axes["t1"], axes["t2"], rtol)
    n_outputs, n_inputs = _count_channels(data, names)
    return Layout(domain, names, dims, axes, nodes, weights, n_outputs, n_inputs, rtol)


def _factored_layout(data: xr.Dataset, names: dict[str, str]) -> Layout:
    """Check the factor as the linear kernel that it is, and then its weights and any `h1`."""
    if "h2" in names or not is_factored(data) or WEIGHTS not in data.data_vars:
        raise ValueError(
            f"A factored 'h2' needs 'h2_factor' and {WEIGHTS!r}, and no table; the data hold "
            f"{list(data.data_vars)}."
        )
    factor, weights = data["h2_factor"], data[WEIGHTS]
    if "factor" not in factor.dims or "output" in factor.dims:
        raise ValueError(
            f"'h2_factor' has dimensions {factor.dims}, expected a time or a frequency, 'factor' "
            "and maybe 'input'."
        )
    is_square = weights.sizes.get("factor2", factor.sizes["factor"]) == factor.sizes["factor"]
    is_named = {"factor"} <= set(weights.dims) <= {"output", "factor", "factor2"}
    if not (is_named and is_square) or weights.dtype.kind not in "fiu":
        raise ValueError(
            f"{WEIGHTS!r} must hold real numbers along 'factor', and maybe along 'output' and an "
            f"equally long 'factor2'; got {dict(weights.sizes)} and dtype {weights.dtype}."
        )
    own = {name: linear for name, linear in FACTORS.items() if name in names}
    others = [*(names[name] for name in names if name not in own), WEIGHTS, "output"]
    alone = data.drop_vars(others, errors="ignore").drop_dims("output", errors="ignore")
    layout = read_layout(alone.rename({**own, "factor": "output"}))
    layout = replace(layout, n_outputs=weights.sizes.get("output", 1))
    if len(own) < len(names):
        linear = read_layout(data.drop_vars(own))
        shapes = [(x.dims["h1"], x.n_outputs, x.n_inputs) for x in (linear, layout)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                "'h1' and the factored 'h2' must share their axis and their numbers of outputs and "
                f"inputs, got {shapes[0]} and {shapes[1]}."
            )
    return replace(layout, names=names, dims=dict.fromkeys(names, layout.dims["h1"]))


def _power_layout(data: xr.Dataset) -> Layout:
    names = {name: name for name in (POWER, POWER_STD) if name in data.data_vars}
    power = data[POWER]
    dims = tuple(str(dim) for dim in power.dims if dim != "output")
    if len(dims) != 1 or AXES.get(dims[0]) != "frequency" or not power.sizes.get("output", 1):
        raise ValueError(
            f"{POWER!r} has dimensions {dict(power.sizes)}, expected 'omega' or 'freq', and maybe "
            "'output'. Power is fitted for one input."
        )
    for name in names:
        if data[name].dtype.kind == "c":
            raise ValueError(
                f"{name!r} is complex, but a power is real. Give abs(z) ** 2, or keep the phase "
                "with lqoid.from_transfer_functions, which tells more."
            )
        if data[name].dtype.kind not in "fiu" or set(data[name].dims) != set(power.dims):
            raise ValueError(
                f"{name!r} must hold real numbers along {power.dims}, got dtype "
                f"{data[name].dtype} along {data[name].dims}."
            )
    axes = {dims[0]: _read_axis(data, dims[0], "frequency")}
    # The lines of an optical cavity differ in their last digits only.
    rtol, p = 4 * precision(data[dims[0]].dtype), power.sizes.get("output", 1)
    return Layout("frequency", names, dict.fromkeys(names, dims), axes, {}, {}, p, 1, rtol)


def precision(dtype: np.dtype) -> float:
    """Return the relative round-off of values stored as `dtype`; integers count as exact."""
    return float(np.finfo(dtype if dtype.kind in "fc" else float).eps)


def _to_standard_units(values: xr.DataArray, like: xr.DataArray, domain: Domain) -> np.ndarray:
    """Convert to s or rad/s; values without units of their own take those of `like`."""
    if "units" not in values.attrs and "units" in like.attrs:
        values = values.assign_attrs(units=like.attrs["units"])
    if domain == "time":
        return seconds(values)
    return radians_per_second(values, "Hz" if str(like.name).startswith("freq") else "rad/s")


def _sampled_dims(data: xr.Dataset, name: str, order: int) -> tuple[str, ...]:
    variable, suffixes = data.variables[name], [""] if order == 1 else ["1", "2"]
    for stem in AXES:
        dims = tuple(stem + suffix for suffix in suffixes)
        if set(dims) <= set(variable.dims) <= {*dims, *CHANNELS[order]}:
            return dims
    options = " or ".join(str(tuple(s + x for x in suffixes)) for s in ("t", "omega", "freq"))
    raise ValueError(
        f"{name!r} has dimensions {variable.dims}, expected {options}, "
        f"with any of {CHANNELS[order]}."
    )


def _read_axis(data: xr.Dataset, dim: str, domain: Domain, like: str | None = None) -> np.ndarray:
    if dim not in data.variables:
        raise ValueError(f"Dimension {dim!r} has no coordinate values.")
    coordinate = data[dim]
    values = _to_standard_units(coordinate, data[like] if like else coordinate, domain)
    if values.ndim != 1 or (like is None and not values.size):
        raise ValueError(f"Coordinate {dim!r} must be 1-D and not empty, got {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"Coordinate {dim!r} holds a NaN or an infinite value.")
    if domain == "time" and (values < 0).any():
        raise ValueError(f"Coordinate {dim!r} holds the negative time {values.min():g} s.")
    return values


def _check_units_agree(data: xr.Dataset, dims: list[str], domain: Domain) -> None:
    """Refuse a unit on one axis alone: the others may or may not have been meant to share it."""
    for given, bare in permutations(dims, 2):
        first, second = data.variables[given], data.variables[bare]
        namesakes = given.rstrip("12") == bare.rstrip("12") and second.dtype.kind not in "mM"
        if namesakes and "units" in first.attrs and "units" not in second.attrs:
            sizes = [unit_size(data[dim], domain) for dim in (given, bare)]
            if sizes[0] != sizes[1]:
                raise ValueError(
                    f"{given!r} has units {data[given].attrs['units']!r}, but {bare!r} has none. "
                    "Give each coordinate its units attribute."
                )


def _read_quadrature(
    data: xr.Dataset, like: str, domain: Domain
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    nodes, weights = {}, {}
    for side in "pq":
        source = f"node_{side}" if f"node_{side}" in data.variables else "node_p"
        stored = f"weight_{side}"
        if source not in data.variables:
            if stored in data.variables or "node_q" in data.variables:
                raise ValueError("The data name weights or 'node_q', but no 'node_p'.")
            continue
        given = _read_axis(data, source, domain, like)
        nodes[side] = distinct(np.abs(given), 1e-13)
        if stored not in data.variables and source == "node_p":
            stored = "weight_p"
        if stored in data.variables:
            values = np.asarray(data[stored].values, dtype=float)
            if values.shape != given.shape:
                raise ValueError(f"{stored!r} has shape {values.shape}, expected {given.shape}.")
            if not (np.isfinite(values) & (values > 0)).all():
                raise ValueError(f"{stored!r} must be positive and finite, got {values.min():g}.")
            # Weights share the unit of their nodes.
            values = values * unit_size(data[source], domain, like=data[like])
            # The rule is kept on the half line, so a rule with both signs counts half.
            share = 0.5 if (given < 0).any() else 1.0
            weights[side] = share * np.bincount(locate(nodes[side], np.abs(given), 1e-9), values)
    return nodes, weights


def unit_size(values: xr.DataArray, domain: Domain, like: xr.DataArray | None = None) -> float:
    """Return a coordinate's unit in s or rad/s."""
    one = xr.DataArray(1.0, attrs=values.attrs)
    return float(_to_standard_units(one, values if like is None else like, domain))


def _implied_nodes(t1: np.ndarray, t2: np.ndarray, rtol: float) -> dict[str, np.ndarray]:
    """Recognise a table of nodes and their sums that lacks the node coordinates."""
    if len(t2) <= len(t1):
        return {}
    nodes = distinct(t1, 1e-13)
    probes = np.concatenate([nodes, 2 * nodes, nodes + nodes[0], nodes + nodes[-1]])
    return {"p": nodes, "q": nodes} if locate(np.sort(t2), probes, rtol).min() >= 0 else {}


def _count_channels(data: xr.Dataset, names: dict[str, str]) -> tuple[int, int]:
    outputs, inputs = {}, {}
    for name in sorted({"h1", "h2"} & set(names)):
        sizes = data.variables[names[name]].sizes
        outputs[f"{names[name]}.output"] = sizes.get("output", 1)
        for dim in CHANNELS[ORDERS[name]][1:]:
            inputs[f"{names[name]}.{dim}"] = sizes.get(dim, 1)
    for counts in (outputs, inputs):
        if len(set(counts.values())) > 1 or 0 in counts.values():
            raise ValueError(f"The numbers of channels must agree and not be 0, got {counts}.")
    return max(outputs.values()), max(inputs.values())
