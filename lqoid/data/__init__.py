"""Datasets: the layer that knows xarray. Its public names are exported by `lqoid`."""

from lqoid.data._adaptive import sample_adaptively
from lqoid.data._compression import Compression
from lqoid.data._constructors import (
    assemble,
    from_records,
    from_time_kernels,
    from_transfer_functions,
)
from lqoid.data._dataset import LQODataset, as_dataset, contents, wrap
from lqoid.data._delays import Delayed, advance_kernels, delay_records
from lqoid.data._factors import RECORDED_FACTOR, split_factors, weights_variable
from lqoid.data._folds import with_nodes
from lqoid.data._layout import (
    AXES,
    CHANNELS,
    FACTORS,
    ORDERS,
    WEIGHTS,
    has_records,
    is_factored,
    kernel_names,
    read_layout,
    unit_size,
)
from lqoid.data._records import (
    CHANNEL,
    GUESSED_HOLD,
    HOLDS,
    WARMUP,
    as_cube,
    channel_labels,
    check_hold,
    check_records,
    check_signal,
    describe_channels,
    join_records,
    match_channels,
    segments,
    stated_hold,
)
from lqoid.data._samples import read_labels, read_samples, read_samples_for, read_table
from lqoid.data._sampling import sample_frequency, sample_time
from lqoid.data._shuffling import in_time_order, shuffled, step_ranks
from lqoid.data._signals import (
    as_records,
    driving_inputs,
    is_dataset_list,
    is_signal,
    predict_signal,
    simulate_records,
)
from lqoid.data._storage import is_saved_dataset, join_last_axis, restore
from lqoid.data._units import frequency_scale, seconds, time_scale

__all__ = [
    "AXES",
    "CHANNEL",
    "CHANNELS",
    "FACTORS",
    "GUESSED_HOLD",
    "HOLDS",
    "ORDERS",
    "RECORDED_FACTOR",
    "WARMUP",
    "WEIGHTS",
    "Compression",
    "Delayed",
    "LQODataset",
    "advance_kernels",
    "as_cube",
    "as_dataset",
    "as_records",
    "assemble",
    "channel_labels",
    "check_hold",
    "check_records",
    "check_signal",
    "contents",
    "delay_records",
    "describe_channels",
    "driving_inputs",
    "frequency_scale",
    "from_records",
    "from_time_kernels",
    "from_transfer_functions",
    "has_records",
    "in_time_order",
    "is_dataset_list",
    "is_factored",
    "is_saved_dataset",
    "is_signal",
    "join_last_axis",
    "join_records",
    "kernel_names",
    "match_channels",
    "predict_signal",
    "read_labels",
    "read_layout",
    "read_samples",
    "read_samples_for",
    "read_table",
    "restore",
    "sample_adaptively",
    "sample_frequency",
    "sample_time",
    "seconds",
    "segments",
    "shuffled",
    "simulate_records",
    "split_factors",
    "stated_hold",
    "step_ranks",
    "time_scale",
    "unit_size",
    "weights_variable",
    "with_nodes",
    "wrap",
]
