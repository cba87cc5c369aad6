"""The variables of a binary MATLAB file, of the formats 4 to 7."""

import io
import warnings
from typing import Any

import numpy as np

from tbnlp.errors import ProblemError
from tbnlp.files.variables import Variables

_REAL_KINDS = "fiub"
"""NumPy's codes for floats, integers and booleans."""


def matlab_variables(content: bytes) -> Variables:
    """Of two variables with one name, as after `save -append`, the later counts."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy has no one class for a damaged file.
        raise ProblemError(f"this MATLAB file is damaged or cut short ({error}). Save it again.") from None
    return {name: _value(value) for name, value in loaded.items() if not name.startswith("__")}


def _value(loaded: Any) -> Any:
    """SciPy gives objects and function handles as subclasses of an array, and a cell as one of objects."""
    if type(loaded) is not np.ndarray:
        return None
    if fields := loaded.dtype.names:
        structs = [{field: _value(each[field]) for field in fields} for each in loaded.ravel(order="F")]
        return structs[0] if len(structs) == 1 else structs
    if loaded.dtype == object and loaded.size == 1:
        return _value(loaded.item())
    return loaded if loaded.dtype.kind in _REAL_KINDS else None
