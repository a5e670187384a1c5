"""A Dask client: for a new local cluster, a class named in config, or a running scheduler."""

import ctypes
import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.security import Security

from problems.errors import InputError
from runner.config.settings import Cluster
from runner.errors import SweepError
from runner.execution.jobs import WholeJobs, is_job_queue

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
DASK_SETTINGS = {
    # Otherwise a local cluster gives up for good on a worker that dies twice in a row.
    "distributed.deploy.lost-worker-timeout": "3650d",
    "distributed.worker.profile.enabled": False,
    # The scheduler's watch over itself would take a few percent of a core from the workers.
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "5s",
    "distributed.client.scheduler-info-interval": "30s",
    "distributed.scheduler.active-memory-manager.start": False,
}
# The scheduler runs these four times a second, and has no setting to turn them off.
IDLE_CHECKS = ("idle-timeout", "no-workers-timeout")
CONNECT_SECONDS = 60  # the longest wait for a scheduler


@contextmanager
def connected(settings: Cluster) -> Iterator[Client]:
    """Yield a client. A cluster that we start for it is closed afterwards."""
    security = _security(settings)
    with ExitStack() as stack:
        stack.enter_context(_dask_logs_silenced())
        target = settings.address
        if target is None:
            stack.enter_context(dask.config.set(DASK_SETTINGS))
            stack.enter_context(main_script_hidden())
            with _interrupt_blocked():
                target = stack.enter_context(create(settings, security))
            for name in () if settings.factory else IDLE_CHECKS:
                if check := target.scheduler.periodic_callbacks.get(name):
                    target.loop.add_callback(check.stop)
            if settings.adapt:
                policy = {"Adaptive": WholeJobs} if is_job_queue(target) else {}
                target.adapt(minimum=0, maximum=settings.workers or CPU_COUNT, **policy)
            elif settings.factory and settings.workers:
                target.scale(settings.workers)
        client = _client(target, settings, security)
        stack.callback(_close, client)
        yield client


def create(settings: Cluster, security: Security | None = None) -> Any:
    """Return a new cluster. One of a class named in the config may have no workers yet."""
    extra: dict[str, Any] = {} if security is None else {"security": security}
    if not settings.factory:
        workers = settings.workers or CPU_COUNT
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            silence_logs=logging.CRITICAL,
            **LOOPBACK,
            **extra,
        )
    if "_target_" not in settings.factory:
        raise InputError("cluster.factory needs a _target_, such as dask_jobqueue.SLURMCluster")
    from hydra.errors import InstantiationException  # only this path needs Hydra
    from hydra.utils import instantiate

    target = str(settings.factory["_target_"])
    defaults = LOOPBACK if target.endswith(".LocalCluster") else {}
    try:
        return instantiate(defaults | settings.factory, _convert_="all", _partial_=True)(**extra)
    except (InstantiationException, TypeError, ValueError, RuntimeError) as error:
        if unknown := re.search(r"unexpected keyword argument '(\w+)'", str(error)):
            key = _path_to(unknown[1], settings.factory) or unknown[1]
            raise InputError(f"unknown key cluster.factory.{key} for a {target}") from None
        lacks_jobqueue = "locating target 'dask_jobqueue" in str(error)
        hint = '; pip install ".[slurm]" adds it' if lacks_jobqueue else ""
        raise InputError(f"cannot make a {target}: {str(error).splitlines()[0]}{hint}") from None


def _path_to(name: str, keys: dict[str, Any]) -> str | None:
    """Return the dotted path of a key in nested settings."""
    for key, value in keys.items():
        if isinstance(value, dict) and (path := _path_to(name, value)):
            return f"{key}.{path}"
    return name if name in keys else None


def _security(settings: Cluster) -> Security | None:
    """Return the TLS settings, or None to leave them to Dask's own config."""
    files = {"ca_file": settings.tls_ca_file, "cert": settings.tls_cert, "key": settings.tls_key}
    if not any(files.values()):
        wanted = (settings.address or "").startswith("tls://")
        if wanted and not dask.config.get("distributed.comm.tls.ca-file", None):
            raise InputError("a tls:// address needs cluster.tls_ca_file, tls_cert and tls_key")
        return None
    for name, file in files.items():
        if (file or name != "key") and not Path(file or "").is_file():
            raise InputError(f"cluster.tls_{name} must name a file, not {file!r}")
    roles = {
        f"tls_{role}_{name}": files[name]
        for role in ("client", "scheduler", "worker")
        for name in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=files["ca_file"], **roles)


def _client(target: Any, settings: Cluster, security: Security | None) -> Client:
    seconds = min(settings.timeout, CONNECT_SECONDS) if isinstance(target, str) else CONNECT_SECONDS
    try:
        return Client(target, timeout=seconds, security=security, set_as_default=False)
    except (OSError, RuntimeError) as error:
        reason = str(error.__cause__ or error).splitlines() or ["no answer"]
        raise SweepError(
            f"cannot reach a Dask scheduler at {target} ({reason[0].split('>: ')[-1]}); check "
            f"the address, and whether it needs TLS"
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"cluster.address={target} is not like tcp://HOST:8786: {error}") from None


def _close(client: Client) -> None:
    try:
        client.close(timeout=5)
    except OSError:  # the scheduler has gone
        return


@contextmanager
def _dask_logs_silenced() -> Iterator[None]:
    """Dask logs a stack for every lost connection. We say what matters in one line."""
    noisy = ("distributed", "tornado", "asyncio")
    names = [name for name in logging.root.manager.loggerDict if name.startswith(noisy)]
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """Workers that start meanwhile ignore Ctrl-C, so that we can close them in good order."""
    if sys.platform == "win32":  # which has no signal mask, but this setting is inherited too
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def main_script_hidden() -> Iterator[None]:
    """Keep the workers that start meanwhile from running the user's script again.

    Dask starts workers by multiprocessing's "spawn", which imports the main script in each. They
    need nothing from it, and a script without `if __name__ == "__main__"` would begin its sweep
    again in every worker. Neither library has a setting against this. But multiprocessing skips a
    main module whose spec is named "__main__", as it does for a package run with -m, so we lend
    the script such a spec. It lasts as long as the cluster, since a dead worker is started anew.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
