"""Reading a trace."""

import io
import zipfile
from pathlib import Path

import numpy as np

from qcore.io.files import PathLike
from qcore.processes import Trace
from qcore.processes.resolution import detect_resolution


def read_trace(
    path: PathLike, *, column: str | int | None = None, kind: str | None = None
) -> Trace:
    """Read one column of gaps or timestamps."""
    file = Path(path)
    if file.suffix == ".mat":
        from scipy.io import loadmat

        values = loadmat(file)[column or "S"].ravel()
    elif file.suffix == ".npy":
        values = np.load(file)
    else:
        from pyarrow import csv

        if file.suffix == ".zip":
            with zipfile.ZipFile(file) as archive:
                data = archive.read(archive.namelist()[0])
        else:
            data = file.read_bytes()
        table = csv.read_csv(
            io.BytesIO(data),
            csv.ReadOptions(
                autogenerate_column_names=not isinstance(column, str)
                and not data.split(None, 1)[0].split(b",")[0].isalpha()
            ),
            csv.ParseOptions(delimiter="\t" if file.suffix == ".tsv" else ","),
        )
        values = table[column if isinstance(column, str) else (column or 1) - 1].to_numpy()
    if values.dtype.kind == "M":
        values = np.diff(np.sort(values)) / np.timedelta64(1, "s")
    elif kind == "timestamps":
        values = np.diff(np.sort(values))
    values = values.astype(float)
    return Trace(values, resolution=detect_resolution(values), path=file)
