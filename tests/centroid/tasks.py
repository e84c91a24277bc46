"""Functions for workers, apart from the tests so that workers import little."""

import os

from ldsq.errors import DataError


def total(array, task):
    if task == "crash":
        os._exit(1)
    if task == "fault":
        raise DataError("no such column", path="a.csv", line=3)
    return array.sum(), os.getpid(), os.environ["OPENBLAS_NUM_THREADS"]


def describe(array, *others):
    return os.getpid(), array.sum(), others
