"""What all clusters have in common that a run starts, or connects to, by itself."""

import abc
import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from noisecloud.cluster.remote import Remote
from noisecloud.cluster.runner import Runner
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.core.errors import InputError

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
#: The memory that a job or a pod asks for, for each core, where the settings name none.
CORE_MEMORY = 4 * 10**9


class Managed(Remote, abc.ABC):
    """Closing `stack` stops whatever has been started. Relative paths start at `folder`."""

    def __init__(self, settings: ClusterSettings, folder: Path) -> None:
        super().__init__()
        self.settings, self.folder = settings, folder
        self.stack = contextlib.ExitStack()

    def prepare(self, runner: Runner) -> None:
        """Refuse, before any work, what is known not to start."""

    @abc.abstractmethod
    def connect(self) -> Any:
        """Start the cluster, and return a client of it."""

    def start(self) -> None:
        if self.client is None:
            self.stack.enter_context(_quiet_dask())
            self.client = self.connect()
            self.at_end(self.client.close)
            self.tend()

    def at_end(self, stop: Callable[[], Any]) -> None:
        """Call `stop` at the end of the run; its failure must not hide the run's own outcome."""

        def safely() -> None:
            try:
                stop()
            except Exception as error:
                log.warning("the cluster did not stop cleanly: %r", error)

        self.stack.callback(safely)

    def security(self) -> Any:
        """Return what Dask takes as `security`."""
        from distributed import Security

        given = self.settings.security
        if isinstance(given, bool):
            return given or None
        paths = {key: self.folder / Path(path).expanduser() for key, path in given.items()}
        for key, path in paths.items():
            if not path.is_file():
                raise InputError(f"[cluster] security.{key}: there is no such file.")
        files = {
            f"tls_{role}_{key}": str(paths[key])
            for role in ("client", "scheduler", "worker")
            for key in ("cert", "key")
        }
        return Security(require_encryption=True, tls_ca_file=str(paths["ca_file"]), **files)


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each worker that leaves; what matters reaches us as an error."""
    import distributed

    def asked_for(record: logging.LogRecord) -> bool:
        return log.isEnabledFor(logging.DEBUG)

    names = (distributed.__name__, "tornado", "tornado.application")
    handlers = {handler for name in names for handler in logging.getLogger(name).handlers}
    for handler in handlers:
        handler.addFilter(asked_for)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(asked_for)
