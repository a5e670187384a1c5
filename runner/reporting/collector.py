"""Keeping Python's garbage collector from slowing a report down."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

ALLOCATIONS = 100_000  # between collections of the youngest objects, in place of about 1,000


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect less often within this block.

    Importing Matplotlib, drawing and embedding a font make many objects and little garbage, and
    the usual collections take a sixth of a small report's time.
    """
    usual = gc.get_threshold()
    gc.set_threshold(ALLOCATIONS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
