"""Starting a private local Ray, or joining the user's cluster."""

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
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import psutil

from campaigns._config.plan import Plan
from campaigns._errors import CampaignError
from campaigns._execution.ray_tasks import RayExecutor
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import first_line

_CONNECT_SECONDS = 5
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
# Results are small, and the object store's default share of the memory is better left to the trials.
SMALL_STORE: dict[str, Any] = {"object_store_memory": 128 << 20}
# Ray's sockets lie under the temporary folder, and a socket's path may have about 100 characters.
_LONGEST_TEMP_PATH = 30
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    """Set variables, and afterwards undo only what has changed.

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
    """Replace one of Ray's private attributes for a while. A Ray that lacks it is not started."""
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
    """While entered, a Ray node that is started here has workers of one thread, and calls no outside address."""
    is_too_long = os.name == "posix" and len(os.environ.get("RAY_TMPDIR", tempfile.gettempdir())) > _LONGEST_TEMP_PATH
    with _environment(**_ONE_THREAD, **({"RAY_TMPDIR": "/tmp"} if is_too_long else {})):
        from ray._private import node

        # The API server asks cloud metadata addresses where it runs, and no setting stops it. Tasks do not need it.
        with _replaced(node.Node, "start_api_server", lambda *args, **kwargs: None):
            yield


@contextmanager
def loopback_only() -> Iterator[None]:
    """The same for a Ray that binds 127.0.0.1 alone."""
    with _environment(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"), contacting_nothing():
        from ray._private import ray_constants

        # The constant is read from the environment on import, which a notebook may have done before.
        with _replaced(ray_constants, "ENABLE_RAY_CLUSTER", False):
            yield
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, sys.platform == "linux"
    )


@cache
def _token_settings() -> dict[str, str]:
    """The variables that protect a local Ray with a token. Ray remembers the first token of a process."""
    settings = {}
    # Older Rays ask for no token by default, and read this variable only when they are imported.
    if "RAY_AUTH_MODE" not in os.environ and "ray" not in sys.modules:
        settings["RAY_AUTH_MODE"] = "token"
    # Without a token of our own, Ray would write one into the user's home.
    if not {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & set(os.environ):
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
    """Whether the caller has a Ray session of its own."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _join(address: str) -> None:
    # `ray.init` would retry an address that does not answer for many minutes.
    if address != "auto":
        host, _, port = address.split("://")[-1].rpartition(":")
        try:
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        except (ValueError, OverflowError):
            raise CampaignError(f"the Ray address must be HOST:PORT or auto, not {address!r}") from None
        except OSError as error:
            raise CampaignError(f"cannot reach the Ray cluster at {address}: {error.strerror or error}") from None
    import ray
    from ray._private import ray_constants

    try:
        with _replaced(ray_constants, "NUM_REDIS_GET_RETRIES", 3):
            ray.init(address=address, **_QUIET)
    except Exception as error:
        raise CampaignError(f"cannot join the Ray cluster at {address}: {first_line(error)}") from None


@contextmanager
def ray_executor(
    plan: Plan, workers: int | None, part: Callable[[], int] | None, interrupt: Interrupt, console: Console
) -> Iterator[RayExecutor]:
    """Start or join Ray, and leave nothing running afterwards. A caller's own Ray session is used and kept.

    `part` tells how many of a local Ray's `workers` are this campaign's at the moment.
    """

    def most() -> int | None:
        if address or callers:
            return workers
        return ours if part and (ours := part()) != workers else None

    address, callers = plan.address, is_connected()
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        if callers and address:
            raise CampaignError("this process is connected to Ray already: drop ray.address, or call ray.shutdown()")
        if not callers:
            if not address:
                stack.enter_context(_environment(**_token_settings()))
                stack.enter_context(loopback_only())
            # Entered last, so that Ray has stopped before the environment changes back.
            stack.callback(shut_down, set(psutil.Process().children()))
            try:
                if address:
                    with interrupt.abandonable():
                        _join(address)
                else:
                    start_local(workers)
            except SystemExit:  # from the SIGTERM handler that `ray.init` installs
                interrupt.receive(signal.SIGTERM)
            interrupt.listen()
        executor = RayExecutor(most, plan.patience, console.note)
        stack.callback(executor.cancel)
        yield executor


def shut_down(earlier_children: set[psutil.Process]) -> None:
    """Stop Ray, and then any process of its own that lingers."""
    if "ray" not in sys.modules:
        return
    started = []
    for child in set(psutil.Process().children()) - earlier_children:
        with suppress(psutil.Error):
            if f"{os.sep}ray{os.sep}" in " ".join(child.cmdline()[:3]):
                started += [child, *child.children(recursive=True)]
    sys.modules["ray"].shutdown()
    for process in started:
        with suppress(psutil.Error):
            process.kill()
