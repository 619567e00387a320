"""Telling the format of a file."""

import re
from pathlib import Path

from lqoid.io import _limits, _netcdf, _touchstone

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FIRST_BYTES = {
    rb"CDF[\x01\x02]": "netCDF 3",
    rb"\x93NUMPY": "NumPy",
    rb"PAR1\x15": "Parquet",
    rb"TDSm.\0": "TDMS",
    rb"(?:RIF[FX]|RF64)....WAVE": "WAV",
    rb"(?:\xef\xbb\xbf)?\s*    -1 *[\r\n]+ +\d{2,4}(?:b| *[\r\n])": "UFF",
}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as .xlsx or CSV",
    rb"CDF\x05": "netCDF with 64-bit data (CDF-5). Convert it to netCDF-4",
    rb"TDSh.\0": "the index of a TDMS file. Give the .tdms file beside it",
    rb"ARROW1\0": "an Arrow file. Give the frame that pandas.read_feather makes of it",
    rb"fLaC|OggS\0|ID3[\x02-\x04]": "compressed audio. Save it as WAV",
}
_BINARY_SUFFIXES = {
    ".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".npz", ".npy", ".xlsx", ".xlsm", ".parquet", ".tdms",
    ".wav",
}  # fmt: skip


def tell_format(file: Path) -> str:
    """Tell the format by the first bytes, and by the extension only where they say nothing."""
    if file.is_dir() and any((file / name).is_file() for name in ("zarr.json", ".zgroup")):
        return "Zarr"
    if not file.is_file():
        raise ValueError("it is neither a regular file nor the folder of a Zarr store.")
    with file.open("rb") as stream:
        head = stream.read(520)
    suffix = file.suffix.lower()
    if not head:
        raise ValueError("it is empty.")
    for pattern, kind in _FIRST_BYTES.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, head, re.DOTALL):
            raise ValueError(f"it is {what}.")
    if head.startswith(_HDF5):
        return "HDF5" if suffix in (".h5", ".hdf5") and not _netcdf.is_netcdf(file) else "netCDF-4"
    if head[512:] == _HDF5:
        return "MATLAB 7.3"
    if head.startswith(b"PK\x03\x04"):
        members = _limits.check_archive(file, _limits.MAX_ARRAY_BYTES)
        if all(member.endswith(".npy") for member in members):
            return "NumPy"
        if any(member.startswith("xl/") for member in members):
            return "workbook"
        raise ValueError("it is a zip archive, but not .npz or .xlsx. Unpack it, or save as CSV.")
    if suffix in (".pkl", ".pickle", ".ntwk", ".joblib") or re.match(rb"\x80[\x02-\x05]", head):
        raise ValueError("it is a pickle, which can run code and is never read. Save it as .npz.")
    if head.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0" in head):
        return "MATLAB"
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"it is damaged, or not the {suffix} file that its name says.")
    if suffix in (".uff", ".unv"):
        return "UFF"
    # Without its NUL bytes, the start of any Unicode text reads as ASCII.
    if re.match(rb"\W*LabVIEW Measurement", head.replace(b"\0", b"")):
        return "LabVIEW"
    return "Touchstone" if _touchstone.SUFFIX.fullmatch(suffix) else "text"
