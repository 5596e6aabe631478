"""Requests to the FDSN web services, and what to do about each reply.

ObsPy's client never retries, waits or splits a request, and it drops `Retry-After`.
"""

import email.utils
import logging
import os
import random
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

import numpy as np
import requests
from requests.auth import HTTPDigestAuth

from noisecloud._version import __version__
from noisecloud.archive.access import Access
from noisecloud.archive.failures import is_passing
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.times import SECOND
from noisecloud.fdsn.pace import Pace
from noisecloud.fdsn.settings import PASSWORD, TOKEN, USER, DownloadSettings
from noisecloud.tables.text import read_text

log = logging.getLogger(__name__)

MOST_REPLY_BYTES = 2**30
LONGEST_WAIT = 900.0
#: The first wait in s before another try; each further one is twice as long.
BACKOFF = 1.0
SHORTEST_REQUEST = 60 * SECOND
# So many requests in a row that never got through mean that the line is down.
_MOST_UNREACHED = 3
_RESUME = "Run the same download again later: it resumes."


class RequestLine(NamedTuple):
    """One selection: NET.STA.LOC.CHA from `start` up to, but not including, `end` (ns)."""

    seed_id: str
    start: int
    end: int

    def __str__(self) -> str:
        codes = [code or "--" for code in self.seed_id.split(".")]
        # The services include the end; a microsecond less leaves the next sample out.
        times = self.start // 1000, max(self.start // 1000, self.end // 1000 - 1)
        return " ".join([*codes, *(str(np.datetime64(time, "us")) for time in times)])


class Reply(NamedTuple):
    """What came of a request.

    outcome: "data", "no data", "restricted", "failed" or, inside this module, "too large".
    whole: the reply marked its own end, so that it cannot have been cut unnoticed.
    """

    outcome: str
    reason: str = ""
    content: Any = None
    whole: bool = True


class _Raw(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes


def _anonymous(request: requests.PreparedRequest) -> requests.PreparedRequest:
    """Stand in for a login, so that requests does not send one from ~/.netrc."""
    return request


class Client:
    """One centre, shared by all threads. A login comes from the environment."""

    def __init__(self, settings: DownloadSettings) -> None:
        self.settings = settings
        self.pace = Pace(settings.connections, settings.request_rate)
        user, password, token = (os.environ.get(name, "") for name in (USER, PASSWORD, TOKEN))
        if bool(user) != bool(password):
            raise InputError(f"Set both {USER} and {PASSWORD}, or neither.")
        self._token = self._read_token(token) if token and not user else ""
        self._secrets = {"password": password, "token": self._token}
        self._login = HTTPDigestAuth(user, password) if user else None
        self.has_login = bool(user or token)
        self._accepted = False
        self._unreached = 0
        self._lock = threading.Lock()
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"noisecloud/{__version__}"

    def close(self) -> None:
        """Stop the threads that wait for a turn, and drop the connections."""
        self.pace.stop()
        self._session.close()

    def ask(
        self,
        service: str,
        options: Mapping[str, object],
        lines: Sequence[RequestLine],
        parse: Callable[[bytes], Any],
    ) -> Iterator[tuple[Sequence[RequestLine], Reply]]:
        """Yield the reply to `lines`, or to each part of them if they are too much at once.

        `parse` makes a reply's content, and raises ValueError if the body is cut or foreign.
        Every request is a POST, which no limit on the length of a URL can stop.
        """
        body = "".join([*(f"{k}={v}\n" for k, v in options.items()), *(f"{x}\n" for x in lines)])
        reply = self._request(service, body, parse)
        first = lines[0]
        if reply.outcome != "too large":
            yield lines, reply
            return
        if len(lines) > 1:
            halves = [lines[: len(lines) // 2], lines[len(lines) // 2 :]]
        elif first.end - first.start >= 2 * SHORTEST_REQUEST:
            middle = (first.start + first.end) // (2 * SECOND) * SECOND
            halves = [[first._replace(end=middle)], [first._replace(start=middle)]]
        else:
            raise NoisecloudError(
                f"{self.settings.centre} finds even the request {str(first)!r} too large "
                f"({reply.reason}). Choose fewer stations or channels."
            )
        for half in halves:
            yield from self.ask(service, options, half, parse)

    def _request(self, service: str, body: str, parse: Callable[[bytes], Any]) -> Reply:
        status, reason = 0, ""
        for attempt in range(self.settings.retries + 1):
            wait = min(BACKOFF * 2**attempt, 60) * random.uniform(1, 1.5)
            try:
                raw = self._send(service, body)
                status, reason = raw.status, f"HTTP {raw.status}: {self._shown(raw.body)}"
                if not is_passing(status):
                    self._unreached = 0
                    return self._settle(service, raw, reason.rstrip(": "), parse)
            except NoisecloudError:
                raise
            except requests.RequestException as error:
                status, reason = 0, f"no whole reply ({self._shown(str(error).encode())})"
            except ValueError as error:
                reason = f"the reply is cut or damaged ({self._shown(str(error).encode())})"
            if status in (429, 503):
                self.pace.slow_down()
                wait = _retry_after(raw.headers.get("Retry-After", ""), wait)
                if wait > LONGEST_WAIT:
                    raise NoisecloudError(
                        f"{self.settings.centre} asks for a pause of {wait:.0f} s. {_RESUME}"
                    )
            if attempt < self.settings.retries:
                log.info("%s; trying again in %.0f s", reason, wait)
                self.pace.pause(wait)
        self._unreached = 0 if status else self._unreached + 1
        # To go on asking a centre that says it is overloaded invites a ban.
        if status in (429, 503) or self._unreached >= _MOST_UNREACHED:
            raise NoisecloudError(f"{self.settings.centre} does not serve: {reason}. {_RESUME}")
        return Reply("failed", reason)

    def _settle(self, service: str, raw: _Raw, reason: str, parse: Callable[[bytes], Any]) -> Reply:
        """Read a reply that another try would not change."""
        whole = "Content-Length" in raw.headers or "Transfer-Encoding" in raw.headers
        if raw.status == 204 or (raw.status == 200 and not raw.body):
            return Reply("no data", "the centre has no data", whole=whole or raw.status == 204)
        if raw.status == 200:
            return Reply("data", content=parse(raw.body), whole=whole)
        if raw.status in (401, 403):
            return Reply("restricted", reason)
        if raw.status in (413, 414):
            return Reply("too large", reason)
        # `nodata=404` is never sent, so a 404 is about the address.
        if raw.status in (404, 405):
            raise InputError(
                f"There is no FDSN {service} service at {self.settings.centre} (HTTP "
                f"{raw.status}). Check `centre`."
            )
        raise InputError(f"{self.settings.centre} refuses the {service} request: {reason}")

    def _send(self, service: str, body: str) -> _Raw:
        url = f"{self.settings.centre}/{service}/1/query"
        if service != "dataselect" or not self.has_login:
            return self._post(url, body)
        login = self._current_login()
        raw = self._post(f"{url}auth", body, login)
        if raw.status == 401 and self._token and self._accepted:
            # The login that a token buys expires within a day.
            raw = self._post(f"{url}auth", body, self._current_login(expired=login))
        if raw.status == 401 and not self._accepted:
            raise InputError(
                f"{self.settings.centre} refuses the login. Correct "
                f"{TOKEN if self._token else f'{USER} and {PASSWORD}'}, or unset them to fetch "
                "open data only."
            )
        self._accepted |= raw.status in (200, 204, 403)
        return raw

    def _read_token(self, token: str) -> str:
        address = urlsplit(self.settings.centre)
        if address.scheme != "https" and address.hostname not in ("localhost", "127.0.0.1", "::1"):
            raise InputError(f"{TOKEN} is sent over https only. Give `centre` an https:// URL.")
        path = os.path.expanduser(token)
        text = read_text(path, limit=2**20) if os.path.isfile(path) else token
        if "BEGIN PGP" not in text:
            raise InputError(f"{TOKEN} must be an EIDA token, or the path of a file with one.")
        return text

    def _current_login(self, expired: HTTPDigestAuth | None = None) -> HTTPDigestAuth:
        with self._lock:
            if self._login is None or self._login is expired:
                url = f"{self.settings.centre}/dataselect/1/auth"
                raw = self._post(url, self._token, private=True)
                if raw.status >= 500 or raw.status == 429:
                    raise requests.RequestException(f"HTTP {raw.status} for the token")
                user, _, password = raw.body.decode(errors="replace").strip().partition(":")
                if raw.status != 200 or not password:
                    raise InputError(
                        f"{self.settings.centre} does not accept {TOKEN} (HTTP {raw.status}). "
                        f"Renew the token, or set {USER} and {PASSWORD}."
                    )
                self._secrets["password"] = password
                self._login = HTTPDigestAuth(user, password)
            return self._login

    def _post(
        self, url: str, body: str, login: HTTPDigestAuth | None = None, *, private: bool = False
    ) -> _Raw:
        # Redirects are followed here, because requests would turn the POST into an empty GET.
        for _ in range(5):
            with (
                self.pace.turn(),
                self._session.post(
                    url,
                    data=body.encode(),
                    headers={"Content-Type": "text/plain"},
                    auth=login or _anonymous,
                    timeout=self.settings.timeout,
                    allow_redirects=False,
                    stream=True,
                ) as response,
            ):
                if not response.is_redirect:
                    return _receive(response)
            old, url = urlsplit(url), urljoin(url, response.headers["Location"])
            new = urlsplit(url)
            safe = new[:2] == old[:2] or (new.scheme, new.netloc) == ("https", old.netloc)
            if (login or private) and not safe:
                raise InputError(
                    f"{self.settings.centre} redirects to {new.hostname}, and a login is not "
                    "passed on. If you trust that server, give it as `centre`."
                )
        raise InputError(f"{self.settings.centre} redirects in a circle. Check `centre`.")

    def _shown(self, body: bytes) -> str:
        """Return a server's words, without secrets or terminal codes."""
        text = Access(self._secrets).scrub(body[:8192].decode(errors="replace"))
        return re.sub(r"[\x00-\x20\x7f-\x9f]+", " ", text).strip()[:400]


def _receive(response: requests.Response) -> _Raw:
    pieces, size = [], 0
    for piece in response.iter_content(2**20):
        pieces.append(piece)
        size += len(piece)
        if size > MOST_REPLY_BYTES:
            return _Raw(413, response.headers, b"the reply is above noisecloud's own limit")
    return _Raw(response.status_code, response.headers, b"".join(pieces))


def _retry_after(header: str, default: float) -> float:
    """Read seconds or a date (RFC 9110, section 10.2.3)."""
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", header.strip()):
        return float(header)
    moment = email.utils.parsedate_tz(header)
    return max(0.0, email.utils.mktime_tz(moment) - time.time()) if moment else default
