"""Tasks on the workers of a Dask scheduler."""

from __future__ import annotations

from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distributed import Client, KilledWorker, wait

from ldsq.errors import LdsqError
from ldsq.runtime.parallel.tasks import POLL_SECONDS, Arguments, Packed, WorkerLostError, WorkerPool

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60


@dataclass(eq=False)
class _Scattered:
    """A shared value. Dask cannot recompute it, so it is sent again if its workers die."""

    packed: Packed
    everywhere: bool
    future: Any = None


class DaskPool(WorkerPool):
    def __init__(self, address: str) -> None:
        self._address = address
        if not address.strip():
            raise LdsqError("the scheduler's address is empty", "it looks like tcp://host:8786")
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise LdsqError(
                f"cannot reach a Dask scheduler at {address}: {error}",
                "start one with `dask scheduler`, and workers with `dask worker ADDRESS`",
            ) from error
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            self.close()
            raise LdsqError(
                f"the scheduler at {address} has no workers",
                f"start some with `dask worker {address} --nthreads 1`",
            ) from error
        self.workers = max(1, sum(self._client.nthreads().values()))

    def share(self, value: object, *, everywhere: bool = True) -> object:
        shared = _Scattered(Packed.of(value), everywhere)
        self._on_workers(shared)
        return shared

    def close(self) -> None:
        self._client.close()

    def _on_workers(self, shared: _Scattered) -> Any:
        if shared.future is None or shared.future.status != "finished":
            [shared.future] = self._client.scatter(
                [shared.packed], broadcast=shared.everywhere, hash=False
            )
        return shared.future

    def _submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        shared = {i: item for i, item in enumerate(arguments) if isinstance(item, _Scattered)}
        # Packing keeps Dask from searching the arguments for keys and tasks of its own.
        own = Packed.of([None if i in shared else item for i, item in enumerate(arguments)])
        futures = [self._on_workers(item) for item in shared.values()]
        return self._client.submit(_run, function, own, list(shared), *futures, pure=False)

    def _finished(self, futures: Collection[Any]) -> list[Any]:
        with suppress(TimeoutError, CancelledError):
            wait(list(futures), POLL_SECONDS, "FIRST_COMPLETED")
        return [future for future in futures if future.done()]

    def _outcome(self, future: Any) -> Any:
        try:
            return future.result()
        except (KilledWorker, CancelledError) as error:
            raise WorkerLostError from error


def _run(function: Callable[..., Any], own: Packed, places: list[int], *shared: Packed) -> Any:
    arguments = own.open()
    for place, packed in zip(places, shared, strict=True):
        arguments[place] = packed.open()
    return function(*arguments)
