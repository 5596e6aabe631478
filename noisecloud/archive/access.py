"""What it takes to get into an archive, kept out of logs, messages and results."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from noisecloud.core.credentials import without_logins, without_secrets
from noisecloud.core.waiting import MOST_REQUESTS

S3 = ("s3://", "s3a://")


def for_many_requests(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return fsspec's options for an S3 client that has enough connections, and one GET a file."""
    if not url.startswith(S3):
        return dict(options)
    config = {"max_pool_connections": MOST_REQUESTS, **options.get("config_kwargs", {})}
    # To read a file in parts, s3fs would first ask for its size.
    return {"max_concurrency": 1, **options, "config_kwargs": config}


def without_credentials(address: str) -> str:
    """Return a URL without its user, password and, over HTTP, its query."""
    if "://" in address:
        address = re.sub(r"://[^/]*@", "://", without_logins(address))
    return re.sub(r"(https?://[^?]*)\?.*", r"\1", address)


@dataclass(frozen=True)
class GuardedUrl:
    """A URL that shows its credentials only to `os.fspath`."""

    url: str = field(repr=False)

    def __fspath__(self) -> str:
        return self.url

    def __str__(self) -> str:
        return without_credentials(self.url)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for item in value.values():
            yield from _texts(item)
    elif isinstance(value, str):
        yield value


@dataclass(frozen=True)
class Access:
    """fsspec's options for an archive, and its URL where that holds credentials."""

    options: Mapping[str, Any] = field(default_factory=dict, repr=False, hash=False)
    url: str = field(default="", repr=False)

    def full(self, address: str) -> str:
        """Return `address` with the credentials that were taken out of it."""
        return self.url if without_credentials(self.url) == address else address

    def scrub(self, text: str) -> str:
        """Remove what may be a secret from another library's message."""
        password = re.findall(r"://[^/:]*:([^/]*)@", self.url)
        for secret in sorted([*password, *_texts(self.options)], key=len, reverse=True):
            if len(secret) > 3:
                text = text.replace(secret, "***")
        return without_secrets(text)
