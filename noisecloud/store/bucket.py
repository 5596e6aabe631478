"""What is special to a store in a bucket: retries, and the errors of its client."""

import os
from collections.abc import Mapping
from typing import Any

from noisecloud.archive.access import S3, Access, for_many_requests
from noisecloud.archive.failures import Failure, failure_of, reply_of
from noisecloud.core.errors import InputError, NoisecloudError

#: botocore waits a random time of up to 1, 2, 4, ... 20 s between these attempts.
_RETRIES = {"mode": "standard", "total_max_attempts": 8}
_CLIENTS = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure")


def tuned(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return fsspec's options with more patience for S3, unless the user has set their own."""
    if url.startswith(S3) and "AWS_MAX_ATTEMPTS" not in os.environ:
        config = {"retries": dict(_RETRIES), **options.get("config_kwargs", {})}
        options = {**options, "config_kwargs": config}
    return for_many_requests(url, options)


def code_of(error: BaseException) -> str:
    """Return the service's name for an error."""
    return reply_of(error)[1]


def explained(error: Exception, store: str, access: Access) -> NoisecloudError | None:
    """Return the error to show in place of a bucket's; None for any other, or a missing key."""
    cause = error.__cause__ or error
    wrong_option = isinstance(error, TypeError) and "unexpected keyword" in str(error)
    if type(cause).__module__.partition(".")[0] not in _CLIENTS and not wrong_option:
        return None
    failure, said = failure_of(error), access.scrub(str(error)).rstrip(".")
    if failure is Failure.NO_BUCKET:
        return InputError(
            f"the bucket of the store {store} does not exist. Create it, or correct `store`."
        )
    if failure in (Failure.LOGIN, Failure.FORBIDDEN):
        return InputError(
            f"the store {store} may not be used ({said}). Give credentials that can list, read, "
            "write and delete there, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE "
            "in the environment. An open bucket is read with storage_options = {anon = true}."
        )
    if failure is Failure.BAD_REQUEST:
        return InputError(
            f"store {store}: {said}. Check `store` and `storage_options`, and that the credentials "
            "have not expired."
        )
    if failure is Failure.PASSING:
        return NoisecloudError(
            f"the store {store} cannot be reached, though it was tried again and again ({said}). "
            "Check its endpoint and run again: finished work is kept."
        )
    return None
