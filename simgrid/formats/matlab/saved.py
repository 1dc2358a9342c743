"""MATLAB's .mat files, read into the same kinds of values that the interpreter gives."""

import io
import warnings
from typing import Any

import numpy as np

from simgrid.errors import InputError
from simgrid.formats.limits import MAX_NESTING


def load(data: bytes, where: str) -> dict[str, Any]:
    """The variables of a file of version 4 to 7. Objects and function handles become None."""
    from scipy import io as scipy_io

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{where}: .mat files of version 7.3 aren't read; save it with the option '-v7'.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = scipy_io.loadmat(io.BytesIO(data))
    except Exception as error:  # a damaged file raises a dozen kinds
        raise InputError(
            f"{where}: this is not a .mat file, or it is damaged ({str(error)[:100]}). "
            "In Octave, save with the option '-v7'."
        ) from None
    return {name: _value(value, 0) for name, value in variables.items() if not name.startswith("__")}


def _value(stored: Any, depth: int) -> Any:
    """A matrix, a string, a cell array as a list by rows, or a struct as a dict."""
    if hasattr(stored, "nnz"):
        return stored.data[None, :]  # no case needs a sparse matrix, only to know whether it is empty
    if type(stored) is not np.ndarray or depth > MAX_NESTING:
        return None
    if stored.dtype.names and stored.size == 1:
        return {name: _value(stored.flat[0][name], depth + 1) for name in stored.dtype.names}
    if stored.dtype.kind == "O":
        return [_value(cell, depth + 1) for cell in stored.flat]
    if stored.dtype.kind == "U":
        rows = [text.rstrip() for text in stored.ravel().tolist()]
        return rows if len(rows) > 1 else "".join(rows)
    if stored.dtype.kind in "biufc" and stored.ndim == 2 and not stored.imag.any():
        return stored.real.astype(float)
    return None
