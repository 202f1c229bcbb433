"""Where jobs run: in this process, in local processes, or on a Dask cluster."""

import contextlib
import functools
import multiprocessing
import os
import random
import signal
import sys
import threading
import traceback
import types
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np
import psutil
import torch
from threadpoolctl import threadpool_limits

import bess_gym
from bess_agents.experiments.notices import Notice, held_back
from bess_agents.reports.results import Failure

# Training draws from global generators, so a worker with several threads must take one job at a time.
_ONE_AT_A_TIME = threading.Lock()
_listeners: list[Callable[[float], None]] = []


class Outcome(NamedTuple):
    result: Any  # which may be a `Failure`
    notices: list[Notice]


class Pool(Protocol):
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any] | None:
        """Start a job, or return None if every worker is busy. Its result is an `Outcome`."""

    def progress(self, future: Future[Any]) -> float:
        """How much of a running job is done, from 0 to 1, where that is known."""


def report_progress(fraction: float) -> None:
    """Called by a job, wherever it runs."""
    for listener in _listeners:
        listener(fraction)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a small part of a job, whose progress and warnings are not the job's."""
    listeners, _listeners[:] = _listeners.copy(), []
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        _listeners[:] = listeners


def usable_cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def perform(version: str, function: Callable[..., Any], *arguments: Any) -> Outcome:
    if version != bess_gym.__version__:
        return Outcome(Failure(f"the worker has bess-gym {bess_gym.__version__}, not {version}", ""), [])
    with _ONE_AT_A_TIME, isolated(), held_back() as notices:
        try:
            return Outcome(function(*arguments), notices)
        except (Exception, SystemExit) as error:
            return Outcome(Failure(f"{type(error).__name__}: {error}", traceback.format_exc()), notices)


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Use one thread, so that numbers do not depend on where they are made. Put the generators back after."""
    threads, states = torch.get_num_threads(), generator_states()
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(threads)
        restore_generators(states)


def generator_states() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def restore_generators(states: tuple[Any, ...]) -> None:
    random.setstate(states[0])
    np.random.set_state(states[1])
    torch.set_rng_state(states[2])


@contextlib.contextmanager
def open_pool(workers: int, scheduler: str | None, on_progress: Callable[[float], None]) -> Iterator[Pool]:
    with contextlib.ExitStack() as stack:
        if scheduler:
            yield _Cluster(scheduler, stack)
        elif workers > 1:
            yield _Processes(workers, stack)
        else:
            _listeners.append(on_progress)
            stack.callback(_listeners.remove, on_progress)
            yield _Here()


class _Here:
    def __init__(self) -> None:
        self._busy = False

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any] | None:
        self._busy = not self._busy  # Every other call is refused, so that each result is saved at once.
        if not self._busy:
            return None
        future: Future[Any] = Future()
        future.set_result(perform(bess_gym.__version__, function, *arguments))
        return future

    def progress(self, future: Future[Any]) -> float:
        return 0.0


class _Processes:
    """An executor for each worker, so that a job that kills its process takes no other job with it."""

    def __init__(self, count: int, stack: contextlib.ExitStack) -> None:
        self._context = multiprocessing.get_context("spawn")
        self._fractions = self._context.RawArray("d", count)
        self._lifeline, held = self._context.Pipe(duplex=False)
        self._executors: dict[int, ProcessPoolExecutor] = {}
        self._futures: list[Future[Any] | None] = [None] * count
        self._closing = stack.enter_context(contextlib.ExitStack())  # After the lifeline is cut.
        stack.enter_context(self._lifeline)
        stack.enter_context(held)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any] | None:
        for slot, last in enumerate(self._futures):
            if last is None or last.done():
                if last is None or last.exception():
                    self._start(slot)
                self._fractions[slot] = 0.0
                self._futures[slot] = self._executors[slot].submit(
                    perform, bess_gym.__version__, function, *arguments
                )
                return self._futures[slot]
        return None

    def progress(self, future: Future[Any]) -> float:
        return self._fractions[self._futures.index(future)] if future in self._futures else 1.0

    def _start(self, slot: int) -> None:
        arguments = (self._lifeline, self._fractions, slot)
        self._executors[slot] = self._closing.enter_context(
            ProcessPoolExecutor(1, self._context, _serve, arguments)
        )
        with contextlib.ExitStack() as stack:
            # Or the worker would run the calling script again. Jobs carry what they need of it.
            stack.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
            sys.modules["__main__"] = types.ModuleType("__main__")
            if threading.current_thread() is threading.main_thread():
                # The worker inherits this, and leaves Ctrl-C to us from its first instruction.
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
            self._executors[slot].submit(int)


def _serve(lifeline: Any, fractions: Any, slot: int) -> None:
    """Set up a worker that ends when its parent does, even by `kill -9`."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    _listeners.append(lambda fraction: fractions.__setitem__(slot, fraction))


class _Cluster:
    """Jobs carry all that they need and return all that they make. Dask reruns those of a lost worker."""

    def __init__(self, address: str, stack: contextlib.ExitStack) -> None:
        try:
            import dask
            from distributed import Client
        except ImportError:
            raise ValueError('--scheduler needs the dask extra: pip install ".[dask]" in a clone') from None
        # Checkpoints travel inside the job, since data scattered beforehand would die with its worker.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "10GB"}))
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        if not client.nthreads():
            warnings.warn(f"The scheduler at {address} has no workers yet. Waiting for one.", stacklevel=1)
        self._executor = client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any] | None:
        # As a partial, or Dask would search the arguments for tasks and rebuild them.
        return self._executor.submit(functools.partial(perform, bess_gym.__version__, function, *arguments))

    def progress(self, future: Future[Any]) -> float:
        return 0.0
