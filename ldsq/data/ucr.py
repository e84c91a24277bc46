"""Data sets of the UCR and UEA archives, through tslearn."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

from ldsq.data.assembly import assemble, padded
from ldsq.data.options import option, words
from ldsq.data.trajectories import Trajectories
from ldsq.data.wording import quoted
from ldsq.errors import DataError, SolverUnavailableError

_SITE = "https://www.timeseriesclassification.com"


@dataclass(frozen=True)
class Archive:
    split: str = option(
        'the part to read: "train", "test" or "all"', words("train", "test", "all"), "train"
    )


def ucr(name: str, options: Archive) -> Trajectories:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,80}", name):
        raise DataError(
            f"{quoted(name)} is not the name of a data set", "for a file, use load(...)"
        )
    by_hand = f'download it from {_SITE} and write load("{name}_TRAIN.ts")'
    try:
        from tslearn.datasets import UCR_UEA_datasets
    except ImportError:
        hint = f'run pip install "ldsq[baselines]", or {by_hand}'
        raise SolverUnavailableError("ucr(...) needs tslearn", hint) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        train, train_labels, test, test_labels = UCR_UEA_datasets().load_dataset(name)
    if train is None:
        raise DataError(f"could not get {name}", by_hand)
    parts = {"train": [(train, train_labels)], "test": [(test, test_labels)]}
    chosen = parts.get(options.split, parts["train"] + parts["test"])
    return assemble(
        padded([list(series.T) for values, _ in chosen for series in values]),
        labels=[str(label) for _, labels in chosen for label in labels],
        notes=[f"Read {name} ({options.split}) from the UCR/UEA archive."],
    )
