"""The one error and the one warning that caperlib addresses to its users."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A table, formula or option cannot be used. The message names the cause and the fix."""


class CaperlibWarning(UserWarning):
    """A result was computed but needs care."""


@contextmanager
def quiet_imports() -> Iterator[None]:
    """Import ArviZ, or what imports it, without its daily notice about version 1.

    Imports make many objects and little garbage, so the collector waits until they are over.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            yield
    finally:
        if collecting:
            gc.enable()
