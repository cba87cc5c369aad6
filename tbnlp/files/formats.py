"""Which format a file of tables has. Its first bytes tell, since a suffix is only what someone has typed."""

import re
from enum import Enum, auto

from tbnlp.errors import ProblemError
from tbnlp.files.octave import is_octave_text

_AS_FORMAT_7 = "Save it with save('-v7', ...)."
_AS_WORKBOOK = "Save the sheet as .xlsx or CSV."
_UNREADABLE = {
    rb"MATLAB 7\.3 MAT-file": "MATLAB's format 7.3 cannot be read. Save it with save(..., '-v7').",
    rb"Octave-1-[LB]": f"Octave's own binary format cannot be read. {_AS_FORMAT_7}",
    rb"\x89HDF": f"HDF5 cannot be read. If the file is from Octave, {_AS_FORMAT_7.lower()}",
    rb"\x1f\x8b": f"gzip cannot be read. Unpack it, or if the file is from Octave, {_AS_FORMAT_7.lower()}",
    rb"\xd0\xcf\x11\xe0": f".xls files and workbooks with a password cannot be read. {_AS_WORKBOOK}",
    rb"PK.{28}mimetypeapplication/vnd\.oasis": f".ods files cannot be read. {_AS_WORKBOOK}",
    rb"(?i)\W{0,9}<(?:\?xml|!doctype|html|table)": f"HTML and XML cannot be read. {_AS_WORKBOOK}",
}
"""How each such format starts, and what to say of it. Some web sites export HTML under the suffix .xls."""
_MATLAB_5 = rb"MATLAB 5\.0 MAT-file|.{124}(?:\x00\x01IM|\x01\x00MI)"
"""Also of the formats 6 and 7: a text that other programs may change, and then a version and a byte order."""
_MATLAB_4 = rb"(?:.\0\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0.)\w+\0"
"""In either byte order: a type, two sizes, whether it is complex, the length of a name, and that name."""
_ARCHIVE = rb"PK\x03\x04"


class Format(Enum):
    MATLAB = auto()
    OCTAVE = auto()
    WORKBOOK = auto()
    TEXT = auto()


def format_of(content: bytes, suffix: str) -> Format:
    """What has no mark of another format counts as text. One that cannot be read is refused."""

    def starts_with(pattern: bytes) -> bool:
        return re.match(pattern, content, re.DOTALL) is not None

    for pattern, refusal in _UNREADABLE.items():
        if starts_with(pattern):
            raise ProblemError(refusal)
    if starts_with(_ARCHIVE):
        if suffix == ".numbers":
            raise ProblemError(f".numbers files cannot be read. {_AS_WORKBOOK}")
        return Format.WORKBOOK
    if starts_with(_MATLAB_5) or starts_with(_MATLAB_4):
        return Format.MATLAB
    return Format.OCTAVE if is_octave_text(content) else Format.TEXT
