"""Find, verify and load the public data sets that the book uses.

None is distributed with caperlib. A file is sought in ``$CAPERLIB_DATA/<name>/``, then in the
user's cache, then at its pinned address, and its checksum is verified on every use.
``CAPERLIB_OFFLINE=1`` forbids the download; ``CAPERLIB_CACHE`` moves the cache.
"""

import csv
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from caperlib.errors import InputError
from caperlib.files import atomic_path
from caperlib.resources import shipped_root

MANIFEST = shipped_root() / "data" / "manifest.csv"
TIMEOUT_SECONDS = 10
RETRIES, LONGEST_WAIT_SECONDS = 3, 30
# Every pinned file is about 1 MB or less, so a longer answer is not the file.
MAX_DOWNLOAD_BYTES = 50_000_000
_UNREACHABLE = "the server could not be reached or stopped answering"
_FAILURES = {
    "ChunkedEncodingError": "the transfer was cut off",
    "InvalidHeader": "the server is busy; try again later",  # Retry-After could not be read.
    "ProxyError": "the proxy failed or refused it; check HTTPS_PROXY",
    "SSLError": "the secure connection or its certificate could not be verified; if your network "
    "has its own certificates, name their file in REQUESTS_CA_BUNDLE",
}


class DataUnavailable(InputError):
    """A data set is neither on this computer nor downloadable."""


@dataclass(frozen=True)
class Source:
    """One file of a data set: a row of the manifest."""

    dataset: str
    file: str
    sha256: str
    url: str
    licence: str
    credit: str


def manifest() -> list[Source]:
    """List every file of every data set."""
    with MANIFEST.open(encoding="utf-8", newline="") as lines:
        return [Source(**row) for row in csv.DictReader(lines)]


def names() -> list[str]:
    """List the data sets.

    >>> "mallard" in names()
    True
    """
    return list(dict.fromkeys(source.dataset for source in manifest()))


def sources(name: str) -> list[Source]:
    """List the files of one data set, with address, licence and credit."""
    found = [source for source in manifest() if source.dataset == name]
    if not found:
        raise InputError(f"There is no data set {name!r}. Choose from: {', '.join(names())}.")
    return found


def checksum(name: str) -> str:
    """Return one SHA-256 that identifies a data set; no copy of the data is needed.

    It is the file's own checksum or, for several files, that of their checksums joined.

    >>> checksum("mallard")[:8]
    'd23f7cae'
    """
    digests = [source.sha256 for source in sources(name)]
    if len(digests) == 1:
        return digests[0]
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def available(name: str, *, download: bool = True) -> bool:
    """Say whether ``load(name)`` would succeed, downloading the files if that is allowed."""
    try:
        fetch(name, download=download)
    except DataUnavailable:
        return False
    return True


def fetch(name: str, *, download: bool = True) -> dict[str, Path]:
    """Return the verified path of each file of a data set, by file name."""
    return {source.file: _locate(source, download) for source in sources(name)}


def load(name: str) -> Any:
    """Load a data set, or raise `DataUnavailable`.

    ``mallard``, ``crossbill``, ``woodthrush``, ``woodpecker``, ``ovenbird``, ``montana`` and
    ``swisstits`` are tables with one row per visit, and ``monaughty`` has a row per bird seen. The
    others are dictionaries of tables. `caperlib.data.tidy` lists the columns.
    """
    from caperlib.data.tidy import LOADERS

    paths = fetch(name)
    return LOADERS[name](*paths.values())


def cache_folder() -> Path:
    """Return the folder that downloads are kept in."""
    return Path(os.environ.get("CAPERLIB_CACHE") or user_cache_path("caperlib")).expanduser()


def _locate(source: Source, download: bool) -> Path:
    cached = cache_folder() / source.dataset / source.file
    folder = os.environ.get("CAPERLIB_DATA")
    local = Path(folder, source.dataset, source.file).expanduser() if folder else None
    # A local copy with the wrong checksum is an error: the user would think that it was analysed.
    path = local if local and os.path.exists(local) else cached
    if _is_intact(path, source):
        return path
    cause = f"the copy in {path.parent} has the wrong checksum"
    cause = cause if os.path.exists(path) else "there is no copy here"
    is_offline = os.environ.get("CAPERLIB_OFFLINE", "").lower() not in ("", "0", "false", "no")
    if path is cached and is_offline:
        cause += ", and CAPERLIB_OFFLINE forbids a download"
    elif path is cached and download:
        try:
            _download(source, cached)
            return cached
        except OSError as error:
            cause = f"the download failed ({error})"
    raise DataUnavailable(
        f"The {source.dataset} data need {source.file}, but {cause}. "
        f"Download {source.url} and save it as {local or cached}."
    )


def _is_intact(path: Path, source: Source) -> bool:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest() == source.sha256
    except OSError:
        return False


def _download(source: Source, target: Path) -> None:
    import requests
    from requests.adapters import HTTPAdapter, Retry

    class BoundedRetry(Retry):
        def parse_retry_after(self, retry_after: str) -> float:
            return min(super().parse_retry_after(retry_after), LONGEST_WAIT_SECONDS)

    # Only a busy server is asked again: a computer with no network should learn so at once.
    retry = BoundedRetry(
        status=RETRIES, connect=0, read=0, other=0, status_forcelist=[429, *range(500, 600)],
        backoff_factor=1, raise_on_status=False,
    )  # fmt: skip
    with atomic_path(target, overwrite=True) as scratch, requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, HTTPAdapter(max_retries=retry))
        try:
            with (
                session.get(source.url, stream=True, timeout=TIMEOUT_SECONDS) as response,
                scratch.open("wb") as stream,
            ):
                response.raise_for_status()
                for chunk in response.iter_content(1 << 16):
                    stream.write(chunk)
                    if stream.tell() > MAX_DOWNLOAD_BYTES:
                        raise OSError("the server sent far more than the file holds")
        except requests.HTTPError as error:
            busy = "; try again later" if response.status_code in retry.status_forcelist else ""
            raise OSError(f"the server answered {response.status_code}{busy}") from error
        except requests.RequestException as error:
            raise OSError(_FAILURES.get(type(error).__name__, _UNREACHABLE)) from error
        if not _is_intact(scratch, source):
            raise OSError("what arrived has the wrong checksum")
