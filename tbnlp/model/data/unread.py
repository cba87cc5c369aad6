"""The parameters that no formula of a problem reads.

Such a parameter changes no result. So `alpha = 0.9`, meant as the order, gives a plausible answer at order 1.
"""

import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from tbnlp.errors import ProblemWarning
from tbnlp.model.data.intentions import likely_intention
from tbnlp.model.data.renaming import names_in
from tbnlp.model.data.schema import Data

_ONLY_IF_READ = ("parameters", "definitions")
"""An entry of these tables has an effect only through a formula that reads it."""
_WORDS = ("title", "source", "time_unit", "operator", "functions", "derivative", "costates", "infected")
"""The keys that hold no formula, at the top level and in a claim or an epidemic. Any other key may."""
_WITH_OWN_KEYS = ("claim", "epidemic")

_USERS_LINE = 3
"""The level of the stack: `warn_of_unread`, then the function that the user has called, then the user."""


def unread_sentences(data: Data) -> list[str]:
    """What to tell the user of each parameter that nothing reads, in the order of the parameters."""
    return [str(warning) for warning in _warnings(data).values()]


def warn_of_unread(data: Data, *, known: Collection[str] = (), source: object = None) -> None:
    """Warn of each but the `known` ones. Call this straight from the function that the user has called."""
    lead = "" if source is None else f"{source}, "
    for name, warning in _warnings(data, lead).items():
        if name not in known:
            warnings.warn(warning, stacklevel=_USERS_LINE)


def _warnings(data: Data, lead: str = "") -> dict[str, ProblemWarning]:
    reads, read = _direct_reads(data), names_with_effect(data)
    readers: dict[str, list[str]] = {name: [] for name in reads if name not in read}
    for reader in readers:
        for name in reads[reader] & readers.keys():
            readers[name].append(reader)
    return {
        name: ProblemWarning(lead + _sentence(data, name, readers[name]), names=_reached([name], readers))
        for name in data.get("parameters", ())
        if name in readers
    }


def names_with_effect(data: Data) -> set[str]:
    """All that the problem's formulas read, directly or through parameters and definitions."""
    return _reached(names_in(list(_entries_with_effect(data))), _direct_reads(data))


def _direct_reads(data: Data) -> dict[str, set[str]]:
    return {name: names_in(entry) for table in _ONLY_IF_READ for name, entry in data.get(table, {}).items()}


def _entries_with_effect(data: Data) -> Iterator[Any]:
    """Formulas, and entries such as a state's that hold some."""
    for key, entry in data.items():
        if key in _WORDS or key in _ONLY_IF_READ:
            continue
        if key in _WITH_OWN_KEYS:
            yield from _entries_with_effect(entry)
        elif isinstance(entry, Mapping):
            yield from entry.values()
        else:
            yield entry


def _reached(first: Iterable[str], links: Mapping[str, Iterable[str]]) -> set[str]:
    """These names, and all to which a chain of links leads from them."""
    reached = set(first)
    waiting = list(reached)
    while waiting:
        new = set(links.get(waiting.pop(), ())) - reached
        reached |= new
        waiting += new
    return reached


def _sentence(data: Data, name: str, readers: list[str]) -> str:
    """`readers` are those that read it, and are unread themselves."""
    if readers:
        cause = f"it is read only by {', '.join(readers)}, which the problem does not use"
    else:
        cause = "no formula of the problem reads it"
    intention = likely_intention(data, name)
    if intention:
        mend = f"{intention} Otherwise use it or remove it."
    else:
        mend = "Use or remove them together." if readers else "Use it or remove it."
    return f"parameters.{name}: {cause}, so it has no effect. {mend}"
