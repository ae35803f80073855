"""The connection to Ray: either a private Ray is started on this machine, or the user's cluster is joined."""

from __future__ import annotations

import logging
import os
import secrets
import signal
import socket
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from campaigns._config.plan import Plan
from campaigns._execution.ray_tasks import RayExecutor
from campaigns._support.errors import CampaignError
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import first_line

# How long to wait for an answer from the address of a cluster.
_CONNECT_SECONDS = 5
# How often Ray retries to join a cluster. With its own default, a failure takes minutes.
_JOIN_RETRIES = 3
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
# Results are small, and the object store's default fraction of the memory is better left to the trials.
SMALL_STORE: dict[str, Any] = {"object_store_memory": 128 << 20}
# Ray's sockets lie under the temporary folder, and a socket's path may have about 100 characters.
_LONGEST_TEMP_PATH = 30
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    """Set environment variables, and afterwards undo only what has changed.

    Emptying and refilling the environment would crash a thread of Ray that is reading it.
    """
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Replace one of Ray's private attributes while entered. Raise a `CampaignError` if Ray lacks it."""
    if not hasattr(owner, name):
        version = sys.modules["ray"].__version__
        raise CampaignError(f"Ray {version} is not supported: reinstall msgamp with pip, or run with workers=0")
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def contacting_nothing() -> Iterator[None]:
    """While entered, a Ray node that is started here has single-threaded workers, and contacts no outside address."""
    variables = dict(_ONE_THREAD)
    temp_folder = os.environ.get("RAY_TMPDIR", tempfile.gettempdir())
    if os.name == "posix" and len(temp_folder) > _LONGEST_TEMP_PATH:
        variables["RAY_TMPDIR"] = "/tmp"
    with _environment(**variables):
        from ray._private import node

        # The API server asks cloud metadata addresses where it runs, and no setting stops it. Tasks do not need it.
        with _replaced(node.Node, "start_api_server", _do_nothing):
            yield


@contextmanager
def loopback_only() -> Iterator[None]:
    """Like `contacting_nothing`, but the node also listens on 127.0.0.1 only."""
    with _environment(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"), contacting_nothing():
        from ray._private import ray_constants

        # The constant is read from the environment on import, which a notebook may have done before.
        with _replaced(ray_constants, "ENABLE_RAY_CLUSTER", False):
            yield
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, sys.platform == "linux"
    )


@contextmanager
def _without_monitors() -> Iterator[None]:
    """While entered, a Ray node starts neither an autoscaler nor a forwarder of logs. A private Ray uses neither."""
    from ray._private.node import Node

    with _replaced(Node, "start_monitor", _do_nothing), _replaced(Node, "start_log_monitor", _do_nothing):
        yield


def _do_nothing(*arguments: Any, **options: Any) -> None:
    pass


@cache
def _token_settings() -> dict[str, str]:
    """Return the environment variables that protect a local Ray with a token.

    The result is cached because Ray remembers the first token of a process.
    """
    settings = {}
    # Older versions of Ray ask for no token by default, and read this variable only when they are imported.
    if "RAY_AUTH_MODE" not in os.environ and "ray" not in sys.modules:
        settings["RAY_AUTH_MODE"] = "token"
    # Without a token of our own, Ray would write one into the user's home.
    if "RAY_AUTH_TOKEN" not in os.environ and "RAY_AUTH_TOKEN_PATH" not in os.environ:
        settings["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    return settings


def start_local(workers: int | None, **options: Any) -> None:
    """Start a Ray that ends with this process; call it within `loopback_only` or `contacting_nothing`."""
    import ray

    try:
        ray.init(address="local", num_cpus=workers, include_dashboard=False, **SMALL_STORE, **_QUIET, **options)
    except Exception as error:
        raise CampaignError(f"cannot start Ray ({first_line(error)}); workers=0 runs without it") from None


def is_connected() -> bool:
    """Return whether the caller has a Ray session of its own."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _check_reachable(address: str) -> None:
    """Raise a `CampaignError` if nothing answers at `address`, which `ray.init` would retry for many minutes."""
    without_scheme = address.split("://")[-1]
    host, _, port = without_scheme.rpartition(":")
    host = host.strip("[]")  # an IPv6 address is written in brackets
    try:
        socket.create_connection((host, int(port)), _CONNECT_SECONDS).close()
    except (ValueError, OverflowError):
        raise CampaignError(f"the Ray address must be HOST:PORT or auto, not {address!r}") from None
    except OSError as error:
        raise CampaignError(f"cannot reach the Ray cluster at {address}: {error.strerror or error}") from None


def _join(address: str) -> None:
    """Connect this process to the Ray cluster at `address`."""
    if address != "auto":
        _check_reachable(address)
    import ray
    from ray._private import ray_constants

    try:
        with _replaced(ray_constants, "NUM_REDIS_GET_RETRIES", _JOIN_RETRIES):
            ray.init(address=address, **_QUIET)
    except Exception as error:
        raise CampaignError(f"cannot join the Ray cluster at {address}: {first_line(error)}") from None


@contextmanager
def ray_executor(
    plan: Plan, workers: int | None, own_cores: Callable[[], int] | None, interrupt: Interrupt, console: Console
) -> Iterator[Future[RayExecutor]]:
    """Start or join Ray, and leave nothing running afterwards. A caller's own Ray session is used and kept.

    A local Ray starts in another thread, so that the caller can compute until the executor is there.
    `own_cores` returns how many of its `workers` this campaign may use at the moment.
    """
    if is_connected() and plan.address:
        raise CampaignError("this process is connected to Ray already: drop ray.address, or call ray.shutdown()")
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        stack.callback(interrupt.listen)  # when Ray stops, it lets SIGTERM end the process at once
        # On Linux, Ray's processes are killed when the thread that has started them ends. So it ends last.
        starter = stack.enter_context(ThreadPoolExecutor(1))
        if plan.address:
            stack.callback(shut_down, set(psutil.Process().children()))
            _join_unless_interrupted(plan.address, interrupt)
        if plan.address or is_connected():
            started = starter.submit(RayExecutor, lambda: workers, plan.patience, console.note)
        else:
            started = starter.submit(stack.enter_context(_private_ray(plan, workers, own_cores, console)))
        stack.callback(_cancel_batches, started)
        yield started


@contextmanager
def _private_ray(
    plan: Plan, workers: int | None, own_cores: Callable[[], int] | None, console: Console
) -> Iterator[Callable[[], RayExecutor]]:
    """Yield the function that starts a Ray on this machine, and stop that Ray afterwards."""
    shared_folder = None

    def batch_limit() -> int | None:
        """This Ray has just `workers` CPUs, so it needs a limit only while other campaigns share the cores."""
        cores = own_cores() if own_cores else workers
        return None if cores == workers else cores

    def start() -> RayExecutor:
        start_local(workers)
        executor = RayExecutor(batch_limit, plan.patience, console.note, shared_folder)
        executor.warm_up()
        return executor

    with ExitStack() as stack:
        if any(job.cell.has_plug_ins for job in plan.jobs):
            temporary = tempfile.TemporaryDirectory(prefix="msgamp-files-", ignore_cleanup_errors=True)
            shared_folder = Path(stack.enter_context(temporary))
        stack.enter_context(_environment(**_token_settings()))
        stack.enter_context(loopback_only())
        stack.enter_context(_without_monitors())
        # This is registered last, so that Ray has stopped before the environment changes back.
        stack.callback(shut_down, set(psutil.Process().children()))
        yield start


def _cancel_batches(started: Future[RayExecutor]) -> None:
    """Wait until Ray has started, since it cannot be stopped before, and cancel all its batches."""
    if started.exception() is None:
        started.result().cancel()


def _join_unless_interrupted(address: str, interrupt: Interrupt) -> None:
    try:
        with interrupt.abandonable():
            _join(address)
    except SystemExit:  # from the SIGTERM handler that `ray.init` installs
        interrupt.receive(signal.SIGTERM)
    interrupt.listen()


def shut_down(earlier_children: set[psutil.Process]) -> None:
    """Stop Ray, and kill any of its processes that remain. The `earlier_children` of this process are left alone."""
    if "ray" not in sys.modules:
        return
    ray_processes = []
    for child in set(psutil.Process().children()) - earlier_children:
        with suppress(psutil.Error):
            program = " ".join(child.cmdline()[:3])  # a script's path comes after the interpreter and an option
            if f"{os.sep}ray{os.sep}" in program:
                ray_processes += [child, *child.children(recursive=True)]
    sys.modules["ray"].shutdown()
    for process in ray_processes:
        with suppress(psutil.Error):
            process.kill()
