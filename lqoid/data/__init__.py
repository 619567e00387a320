"""Datasets: the layer that knows xarray. Its public names are exported by `lqoid`."""

# ruff: noqa: F401
from lqoid.data._adaptive import sample_adaptively
from lqoid.data._agreement import unit_mismatch, warn_of_mismatch
from lqoid.data._compression import Compression
from lqoid.data._constructors import (
    assemble,
    from_power,
    from_records,
    from_time_kernels,
    from_transfer_functions,
)
from lqoid.data._copies import dataset_of, kernels_of, with_labels
from lqoid.data._dataset import LQODataset, as_dataset, contents, wrap
from lqoid.data._delays import Delayed, advance_kernels, delay_records
from lqoid.data._factors import FACTOR_LABELS, RECORDED_FACTOR, split_factors, weights_variable
from lqoid.data._folds import with_nodes
from lqoid.data._forms import FORMS, Form, contradicts, form_for, to_linear
from lqoid.data._labelled import check_kernel_units, check_std_unit, unit_in
from lqoid.data._layout import (
    AXES,
    CHANNELS,
    FACTORS,
    ORDERS,
    POWER,
    POWER_STD,
    WEIGHTS,
    has_records,
    is_factored,
    is_power,
    kernel_names,
    read_layout,
    unit_size,
)
from lqoid.data._origin import (
    FILE_NAME,
    READ_AS,
    axis_phrase,
    converted_from,
    file_name,
    given_frequency_unit,
    read_as,
)
from lqoid.data._power import in_linear_form, read_power, read_power_for
from lqoid.data._records import (
    CHANNEL,
    GUESSED_HOLD,
    HOLDS,
    QUADRATIC,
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
from lqoid.data._signal_units import (
    Meaning,
    is_level,
    meaning_in_name,
    meaning_of,
    same_unit,
    without_level,
)
from lqoid.data._signals import (
    as_records,
    driving_inputs,
    is_dataset_list,
    is_signal,
    predict_signal,
    simulate_records,
    simulate_rows,
)
from lqoid.data._storage import is_saved_dataset, join_last_axis, restore
from lqoid.data._units import (
    DEGREES,
    RADIANS,
    frequency_scale,
    metres,
    scale_of,
    seconds,
    time_scale,
)
