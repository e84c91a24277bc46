"""Turning a library's failure on a damaged file into a located error."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ldsq.errors import DataError, LdsqError


@contextmanager
def reading_as(kind: str, path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except LdsqError:
        raise
    # Readers of binary formats raise whatever the damage happens to cause.
    except Exception as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise DataError(f"cannot read the file as {kind}: {reason}", path=path) from None
