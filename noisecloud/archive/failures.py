"""What a failed request to a disk, a bucket or a web server means, and what to do about it.

The class of an error does not tell: s3fs raises PermissionError for an expired token, and fsspec
raises FileNotFoundError for a web server's 503. The reply that caused it does.
"""

import enum
import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

from noisecloud.archive.access import Access
from noisecloud.core.errors import InputError, NoisecloudError

Result = TypeVar("Result")

#: Seconds to wait before each new attempt.
BACK_OFF = (0.1, 0.4, 1.5, 5.0)
#: The codes of S3 and Azure that are about one object. Other codes are about the login or bucket.
_ABSENT = ("", "NoSuchKey", "NoSuchVersion", "BlobNotFound", "PathNotFound")
_WITHHELD = ("", "AccessDenied", "InvalidObjectState", "BlobArchived")
_PASSING = ("RequestTimeout", "OperationAborted", "IncompleteBody", "BadDigest", "InvalidRange")
_BAD_LOGIN = re.compile("Credential|Token|Authentication|Signature|AccessKey|RefreshError")
_BAD_OPTION = ("TypeError", "ParamValidationError", "ProfileNotFound")
# A file system in memory misses a file for want of a key.
_NO_SUCH_PATH = (FileNotFoundError, NotADirectoryError, KeyError)


class RefusedError(InputError):
    """The service refuses the login or the request, so it would refuse the next file too."""


class Failure(enum.Enum):
    """Only MISSING and FORBIDDEN may cost a file; the others end a run, PASSING after retries."""

    MISSING = enum.auto()
    FORBIDDEN = enum.auto()
    PASSING = enum.auto()
    LOGIN = enum.auto()
    NO_BUCKET = enum.auto()
    BAD_REQUEST = enum.auto()


def is_passing(status: int) -> bool:
    """Whether an HTTP status asks for another try."""
    return status >= 500 or status in (408, 429)


def reply_of(error: BaseException) -> tuple[int, str]:
    """Return the HTTP status behind an error and the service's name for it; 0 and "" if none."""
    for one in (error, error.__cause__):
        response = getattr(one, "response", None)
        if isinstance(response, dict):  # botocore, whose code is the status if there is no body
            code = str(response.get("Error", {}).get("Code", ""))
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return (int(code), "") if code.isdecimal() else (status, code)
        for name in ("status", "status_code", "code"):  # aiohttp, Azure, gcsfs
            if isinstance(status := getattr(one, name, None), int) and status >= 400:
                code = getattr(one, "error_code", None) or ""
                return status, str(getattr(code, "value", code))
    return 0, ""


def failure_of(error: BaseException) -> Failure:
    """Sort an error. One that is not known counts as passing, and so never becomes a gap."""
    (status, code), cause = reply_of(error), error.__cause__ or error
    if is_passing(status) or code in _PASSING:
        return Failure.PASSING
    if status in (401, 407) or _BAD_LOGIN.search(code or type(cause).__name__):
        return Failure.LOGIN
    if code in ("NoSuchBucket", "ContainerNotFound"):
        return Failure.NO_BUCKET
    if status in (404, 410) and code in _ABSENT:
        return Failure.MISSING
    if status in (403, 409) and code in _WITHHELD and (code or status == 403):
        return Failure.FORBIDDEN
    if status == 403:
        return Failure.LOGIN
    if status or type(cause).__name__ in _BAD_OPTION:
        return Failure.BAD_REQUEST
    # With no reply to go by, the cause must agree: it may be a lost connection.
    if all(isinstance(one, PermissionError) for one in (error, cause)):
        return Failure.FORBIDDEN
    absent = all(isinstance(one, _NO_SUCH_PATH) for one in (error, cause))
    if (absent and isinstance(error, OSError)) or getattr(error, "errno", 0) == errno.ELOOP:
        return Failure.MISSING
    return Failure.PASSING


def _words(error: BaseException, access: Access) -> str:
    """Return the words of the client or the service, without secrets."""
    cause = error.__cause__ or error
    return access.scrub(f"{type(cause).__name__}: {cause}").rstrip(".: ")


def retrying(call: Callable[[], Result], what: str, access: Access) -> Result:
    """Repeat `call`, which reads `what`, while it fails for a passing reason.

    OSError is raised only where this one file is missing or forbidden, and may be skipped.
    Anything else that lasts is a NoisecloudError.
    """
    waits = iter(BACK_OFF)
    while True:
        try:
            return call()
        except (NoisecloudError, MemoryError):
            raise
        except Exception as error:
            failure, code, said = failure_of(error), reply_of(error)[1], _words(error, access)
        # Raised out here, so that the client's error, with its secrets, is not attached.
        if failure is Failure.PASSING and (wait := next(waits, None)) is not None:
            time.sleep(wait)
        else:
            raise _final(failure, code, what, said)


def _final(failure: Failure, code: str, what: str, said: str) -> Exception:
    if failure is Failure.MISSING:
        return FileNotFoundError(errno.ENOENT, "it is missing")
    if failure is Failure.FORBIDDEN:
        cold = code in ("InvalidObjectState", "BlobArchived")
        reason = "it must be restored from cold storage" if cold else "permission denied"
        return PermissionError(errno.EACCES, reason)
    if failure is Failure.PASSING:
        return NoisecloudError(
            f"cannot read {what} after {len(BACK_OFF) + 1} attempts ({said}). "
            "Run again once it can be reached; nothing was recorded as missing."
        )
    advice = {
        Failure.LOGIN: "Renew or correct the credentials, and run again; nothing was recorded as "
        "missing. An open bucket needs storage_options = {anon = true}.",
        Failure.NO_BUCKET: "The bucket does not exist; check the address.",
        Failure.BAD_REQUEST: "Check the address, the credentials and `storage_options`.",
    }
    return RefusedError(f"cannot read {what} ({said}). {advice[failure]}")
