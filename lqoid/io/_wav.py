"""WAV files, through scipy."""

import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from lqoid.io import _limits
from lqoid.io._columns import Column
from lqoid.io._waveforms import Waveforms


def read_wav(path: Path) -> Waveforms:
    """Give the channels, named by their numbers, with a full scale of 1."""
    _limits.check_size(path.stat().st_size, _limits.MAX_ARRAY_BYTES, "the file")
    with _limits.parsing("uncompressed WAV file"), warnings.catch_warnings():
        # Recorders add chunks of their own. Any other warning means that samples are lacking.
        warnings.simplefilter("error", wavfile.WavFileWarning)
        warnings.filterwarnings("ignore", r"Chunk \(non-data\)|Incomplete chunk ID")
        rate, samples = wavfile.read(path)
    if not samples.size or not rate:
        raise ValueError("it has no samples, or no sample rate.")
    _limits.check_size(8 * samples.size, _limits.MAX_ARRAY_BYTES, "its expanded size")
    values = samples.reshape(len(samples), -1).T.astype(float, order="C")
    if samples.dtype.kind in "iu":
        # scipy puts 24 bits at the top of 32, so one scale serves. Only 8 bits are unsigned.
        values /= 2.0 ** (8 * samples.dtype.itemsize - 1)
        values -= samples.dtype.kind == "u"
    channels = [Column(str(number), channel) for number, channel in enumerate(values)]
    axis = Column("time", np.arange(len(samples)) / rate, "s")
    return Waveforms(channels, axes=dict.fromkeys(channels, axis))
