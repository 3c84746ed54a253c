"""Downloads that either arrive whole or leave nothing behind."""

import logging
import os
import sys
import time
import zipfile
from pathlib import Path

from floq_tf._src.data.readers import array_files
from floq_tf._src.utils import files

TIMEOUT, ATTEMPTS = 60.0, 3  # The seconds without a byte that end an attempt, and the attempts.
log = logging.getLogger(__name__)


class DownloadError(Exception):
    pass


def is_offline() -> bool:
    return os.environ.get("FLOQ_OFFLINE", "").strip().lower() not in ("", "0", "false", "no")


def require_online() -> None:
    if is_offline():
        raise DownloadError("FLOQ_OFFLINE forbids downloads")


def download_npz(url: str, path: Path) -> None:
    require_online()
    import pooch
    import requests

    fetch = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), chunk_size=2**20, timeout=TIMEOUT)
    for attempt in range(1, ATTEMPTS + 1):
        try:
            with files.atomically(path) as draft:
                try:
                    fetch(url, str(draft), None)
                except requests.RequestException as error:  # Or it would pass for a failed write.
                    raise DownloadError(str(error)) from error
                _verify(draft)
            return
        except DownloadError as error:
            response = getattr(error.__cause__, "response", None)
            refused = response is not None and response.status_code in (401, 403, 404, 410)
            if refused or attempt == ATTEMPTS:
                raise DownloadError(f"{url}: {error}") from None
            log.warning("Download attempt %d of %d failed: %s", attempt, ATTEMPTS, error)
            time.sleep(2 ** (attempt - 1))


def _verify(path: Path) -> None:
    """A zip file ends with its index and has checksums, so a cut or an error page shows."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None or "observations.npy" not in archive.namelist():
                raise zipfile.BadZipFile("bad contents")
    except array_files.DAMAGE as error:
        raise DownloadError(f"what arrived is not a whole dataset ({error})") from None
