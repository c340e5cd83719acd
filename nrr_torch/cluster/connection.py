"""Joining a Ray cluster, or starting a private one that talks to nothing but itself."""

import faulthandler
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

import torch

from nrr_torch.errors import NrrError, import_extra
from nrr_torch.kernels.choose import usable_cores

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_ANSWER_SECONDS = 10
_QUIET: dict[str, Any] = {
    "logging_level": logging.ERROR,
    "configure_logging": False,
    "log_to_driver": False,
}


def check_address(address: Any) -> tuple[str, int] | None:
    """The host and the port of a Ray address, or None for "local" and "auto"."""
    if isinstance(address, str):
        if address in ("local", "auto"):
            return None
        try:
            parts = urlsplit(address if "://" in address else f"//{address}")
            if parts.hostname and parts.port and parts.scheme in ("", "ray"):
                return parts.hostname, parts.port
        except ValueError:
            pass
    raise NrrError(
        f"ray must be 'local', 'auto' (the cluster that this machine is in) or an address such as "
        f"head:6379, not {address!r}."
    )


@contextmanager
def _process_kept() -> Iterator[None]:
    """Undo what Ray changes in this process: handlers, and variables that only children need."""
    exception_hook = sys.excepthook
    sigterm_handler = signal.getsignal(signal.SIGTERM)
    had_fault_handler = faulthandler.is_enabled()
    variables = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update(variables)
        sys.excepthook = exception_hook
        if sigterm_handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, sigterm_handler)
        if not had_fault_handler:
            faulthandler.disable()


def _stay_on_loopback(stack: ExitStack) -> None:
    """Keep Ray to this machine.

    Otherwise Ray finds its outward address by a socket aimed at a public DNS server, and listens
    on every interface. This process has read the switch already; its children have not.
    """
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))


def _start_private_cluster(ray: ModuleType, stack: ExitStack) -> None:
    _stay_on_loopback(stack)
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # Workers would run at a niceness of 15, and on a busy machine hardly at all.
    os.environ.setdefault("RAY_worker_niceness", "0")
    # Even with the dashboard and the reports off, the API server asks the clouds' metadata
    # services where it runs. No setting prevents that, and nothing here needs the server.
    stack.enter_context(patch("ray._private.node.Node.start_api_server", lambda *_, **__: None))
    # Under `uv run`, Ray would copy the working folder and build an environment for each worker.
    uv_switch = "ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV"
    stack.enter_context(patch(uv_switch, False, create=True))
    ray.init(
        "local",
        num_cpus=usable_cores(),
        num_gpus=torch.cuda.device_count(),
        # Looking for TPUs can also ask a metadata service.
        resources={"TPU": 0},
        include_dashboard=False,
        **_QUIET,
    )


def _join_cluster(ray: ModuleType, stack: ExitStack, address: str) -> None:
    host_and_port = check_address(address)
    if host_and_port:
        # Ray itself would go on trying for minutes.
        socket.create_connection(host_and_port, _ANSWER_SECONDS).close()
        host, _ = host_and_port
        if host in _LOOPBACK:
            _stay_on_loopback(stack)
    ray.init(address, **_QUIET)


def _shut_down(ray: ModuleType) -> None:
    with _process_kept():
        ray.shutdown()


def _check_connected(ray: ModuleType, address: str) -> None:
    """Refuse the caller's own session, if it is plainly not the one that was asked for."""
    current = ray.get_runtime_context().gcs_address
    if address in ("auto", current):
        return
    if address == "local" and len(ray.nodes()) == 1:
        return
    raise NrrError(
        f"This process is already connected to Ray at {current}. Give ray='auto' to use that "
        "cluster, or call ray.shutdown() first."
    )


@contextmanager
def connect(address: str) -> Iterator[ModuleType]:
    """Ray, connected. It is left as it was found: running if the caller had started it."""
    check_address(address)
    with _process_kept():
        ray = import_extra("ray", "Running on Ray")
    if ray.is_initialized():
        _check_connected(ray, address)
        yield ray
        return
    with ExitStack() as stack:
        stack.callback(_shut_down, ray)
        try:
            with _process_kept():
                if address == "local":
                    _start_private_cluster(ray, stack)
                else:
                    _join_cluster(ray, stack, address)
        except (
            OSError,
            RuntimeError,
            AttributeError,
            ValueError,
            ray.exceptions.RayError,
        ) as error:
            verb = "start Ray here" if address == "local" else f"reach Ray at {address}"
            raise NrrError(
                f"Cannot {verb} ({error}). Start a cluster with `ray start --head`, and give the "
                "address that it prints. If Ray asks for a token, `ray get-auth-token --generate` "
                "makes one, which every machine needs."
            ) from error
        yield ray
