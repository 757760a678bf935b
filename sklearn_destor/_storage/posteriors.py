"""Each engine's part of the saved format: its posterior to arrays, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._results.interface import Posterior
from .entries import State
from .joint import read_joint, write_joint
from .margins import read_margins, write_margins


class Section(NamedTuple):
    """Both handle `by_chain`. `read` is also given `labels` and `effective_n`, by keyword.

    For a record per feature with shapes of its own, write `stored(f"feature_{i}", table, record)`
    and read `reader.branch().read(f"feature_{i}", table)`.
    """

    write: Callable[[Any], State]
    read: Callable[..., Posterior]


SECTIONS = {
    "joint": Section(write_joint, read_joint),
    "margins": Section(write_margins, read_margins),
}
