"""`download`: waveforms and StationXML from an FDSN centre, as far as they are missing."""

import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.settings import takes
from noisecloud.core.times import DAY, iso
from noisecloud.fdsn import sds
from noisecloud.fdsn.channels import channel_days, find_channels, update_station
from noisecloud.fdsn.client import Client, RequestLine
from noisecloud.fdsn.settings import PASSWORD, TOKEN, USER, DownloadSettings
from noisecloud.stations.inventory import Epoch

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

#: Late data keeps arriving at a centre for days, so only older gaps are taken as final.
SETTLED = 7 * DAY


class Row(NamedTuple):
    """The outcome for one channel-day, or for one station's StationXML, whose `day` is ""."""

    subject: str
    day: str
    outcome: str
    reason: str = ""
    bytes: int = 0


@takes(DownloadSettings)
def download(archive: Any, settings: DownloadSettings) -> "pd.DataFrame":
    """Fill an SDS archive, and StationXML files in its folder `stations`, from an FDSN centre.

    Only what is missing is fetched, so the same call resumes after any interruption. A login
    for restricted data comes from the environment: NOISECLOUD_FDSN_USER and
    NOISECLOUD_FDSN_PASSWORD, or an EIDA token in NOISECLOUD_FDSN_TOKEN.

    Returns one row for each channel-day and each station's metadata: `subject`, `day`, `reason`,
    new `bytes`, and `outcome`, which is "fetched", "present", "no data", "restricted", "failed"
    or, in a dry run, "missing".
    """
    import pandas as pd

    table = pd.DataFrame(fill(settings), columns=list(Row._fields))
    return table.assign(day=pd.to_datetime(table["day"], format="%Y-%m-%d"))


def fill(settings: DownloadSettings) -> list[Row]:
    """Do the download, and return its rows."""
    root = Path(settings.archive)
    if root.exists() and not root.is_dir():
        raise InputError(f"download: {root} is a file. Give a folder for the archive.")
    client = Client(settings)
    try:
        rows = _fill(client, sds.Archive(root))
    except OSError as error:
        raise NoisecloudError(
            f"download: {error.filename or root}: {error.strerror}. Put that right and run the "
            "same download again: it resumes."
        ) from None
    finally:
        client.close()
    failed = [row for row in rows if row.outcome == "failed"]
    if failed:
        log.warning("%d requests failed; run the same download again to retry them", len(failed))
    return rows


def _fill(client: Client, archive: sds.Archive) -> list[Row]:
    channels, unfit = find_channels(client)
    days = channel_days(channels, client.settings)
    wanted = {line.seed_id for line in days}
    epochs = sorted((c.epoch for c in channels if c.epoch.seed_id in wanted), key=_station)
    log.info("%d channels, %d channel-days", len(wanted), len(days))
    if not client.settings.dry_run:
        archive.prepare()

    def metadata(offered: Sequence[Epoch]) -> list[Row]:
        label, reply = _station(offered[0]), update_station(client, archive, offered)
        if reply is None:
            return [Row(label, "", "present")]
        if reply.outcome == "data":
            return [Row(label, "", "fetched", bytes=reply.content)]
        return [Row(label, "", reply.outcome, reply.reason)]

    def waveforms(lines: Sequence[RequestLine]) -> list[Row]:
        rows = [_day(client, archive, line, closed=days[line]) for line in lines]
        log.info("%s: %s", lines[0].seed_id, tally(rows))
        return rows

    rows = [Row(ascii(code), "", "failed", "its code is unfit for a file name") for code in unfit]
    rows += _each(client, metadata, [list(g) for _, g in itertools.groupby(epochs, _station)])
    by_channel = itertools.groupby(days, lambda line: line.seed_id)
    return rows + _each(client, waveforms, [list(group) for _, group in by_channel])


def _station(epoch: Epoch) -> str:
    return epoch.seed_id.rsplit(".", 2)[0]


def _each(client: Client, job: Callable[[Any], list[Row]], items: Sequence[Any]) -> list[Row]:
    """Run `job` on every item, and stop them all at the first error or interrupt."""
    if client.settings.connections == 1:
        return [row for item in items for row in job(item)]
    with ThreadPoolExecutor(client.settings.connections) as pool:
        futures = [pool.submit(job, item) for item in items]
        try:
            for future in as_completed(futures):
                future.result()
        except BaseException:
            client.pace.stop()
            pool.shutdown(cancel_futures=True)
            raise
    return [row for future in futures for row in future.result()]


def tally(rows: Sequence[Row]) -> str:
    """Count the outcomes, for a message."""
    return ", ".join(f"{n} {name}" for name, n in Counter(row.outcome for row in rows).items())


def _day(client: Client, archive: sds.Archive, wanted: RequestLine, *, closed: bool) -> Row:
    """Bring the wanted part of one channel-day up to date."""
    settings = client.settings
    row = Row(wanted.seed_id, iso(wanted.start // DAY * DAY), "present")
    answer = archive.answer(wanted)
    if answer == "present":
        return row
    held = archive.held(wanted)
    missing = archive.missing(wanted, held)
    if not missing:
        if not settings.dry_run:
            archive.note(wanted, "present")
        return row
    if answer == "no data" and settings.skip_empty and not held:
        return row._replace(outcome=answer, reason="the centre had no data when it was last asked")
    if closed and not client.has_login:
        reason = f"the channel is closed; set {USER} and {PASSWORD}, or {TOKEN}"
        return row._replace(outcome="restricted", reason=reason)
    if settings.dry_run:
        return row._replace(outcome="missing")

    replies, added = [], 0
    for lines, reply in client.ask("dataselect", {}, missing, sds.parse):
        records = [r for r in reply.content or [] if any(sds.overlaps(r, x) for x in lines)]
        added += archive.add(wanted, records)
        held += records
        replies.append(reply._replace(content=None))
    row = row._replace(
        outcome="fetched" if added else "present" if held else "no data", bytes=added
    )
    for outcome in ("failed", "restricted"):
        if problem := next((reply for reply in replies if reply.outcome == outcome), None):
            return row._replace(outcome=outcome, reason=problem.reason)
    if closed and not held:
        # Centres often answer "no data" where they mean "not for you".
        reason = "the channel is closed, and the centre sent nothing for this login"
        return row._replace(outcome="restricted", reason=reason)
    if all(reply.whole for reply in replies) and wanted.end < time.time_ns() - SETTLED:
        archive.note(wanted, "present" if held else "no data")
    if not held:
        return row._replace(reason="the centre has no data, or withholds it without saying so")
    lacking = sum(line.end - line.start for line in archive.missing(wanted, held))
    return row._replace(reason=f"the centre lacks {lacking / 1e9:.6g} s") if lacking else row
