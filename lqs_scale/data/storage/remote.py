"""Object stores: the file system that a URI names, and what its errors mean."""

import os
import re
from functools import partial
from typing import Any

from pyarrow import fs

SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss")
_REGIONS_APART = ("cn-", "us-gov-", "us-iso", "eusc-")

_ATTEMPTS = 10
"""How often a request is tried. The pauses between attempts double, and add up to about half a minute."""
_SILENT_SECONDS = 10
"""A request that gets no byte for this long is made again."""
_FROM_A_STORE = re.compile(r"AWS Error|google::cloud::Status|Azure Error")
NO_ANSWER = "the store did not answer properly, even to repeated requests; check the network and run again"
_REMEDIES = {
    r"ExpiredToken|TokenRefreshRequired|token has expired": "your credentials have expired; renew them and run again",
    r"_DENIED|INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT|UNAUTHENTICATED|Authoriz|Authentic|\b40[13]\b": (
        "access is denied; check that your credentials are current, and what they allow"
    ),
    # An answer that has no body, or that pyarrow leaves out, gives only its status.
    r"HTTP status 400": "the request was refused; your credentials may have expired, or the region may be wrong",
    r"NO_SUCH_BUCKET|NOT_FOUND|NO_SUCH_KEY|NotFound": "it does not exist; check the path",
    r"": NO_ANSWER,
}


class _RetryingS3(fs.S3FileSystem):
    """An S3FileSystem that retries. A plain one loses its retry strategy when it is pickled for a worker."""

    def __init__(self, **settings: Any) -> None:
        retries = fs.AwsDefaultS3RetryStrategy(_ATTEMPTS)
        super().__init__(**settings, retry_strategy=retries, request_timeout=_SILENT_SECONDS)
        self.settings = settings

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(_RetryingS3, **self.settings), ()


class _Reopened(fs.SubTreeFileSystem):
    """An Azure file system that is pickled as its URI. A plain one loses its kind of credential when pickled."""

    def __init__(self, uri: str) -> None:
        super().__init__("", fs.FileSystem.from_uri(uri)[0])
        self.uri = uri

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, (self.uri,)


def endpoint() -> str | None:
    """The S3 service that the environment names, if it is not AWS's own."""
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def has_settings(uri: str) -> bool:
    """Whether the URI has a query. Any other question mark is part of a glob."""
    return re.search(r"\?\w+=", uri) is not None


def connect(uri: str) -> tuple[fs.FileSystem, str]:
    """The file system, and the path within it."""
    if has_settings(uri):
        filesystem, path = fs.FileSystem.from_uri(uri)
        return (_Reopened(uri) if filesystem.type_name == "abfs" else filesystem), path
    scheme, _, rest = uri.partition("://")
    bucket, _, key = rest.partition("/")
    if scheme == "s3":
        filesystem = _RetryingS3(region=_region_of(bucket), endpoint_override=endpoint())
        root = bucket
    else:
        # The key is kept out of it, since a URI would read the characters of a glob in its own way.
        filesystem, root = fs.FileSystem.from_uri(f"{scheme}://{bucket}/")
    return filesystem, f"{root.strip('/')}/{key}".strip("/")


def _region_of(bucket: str) -> str:
    """The bucket's region, as AWS gives it. AWS_REGION is the caller's own, and counts only if AWS cannot be asked."""
    own = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if endpoint():
        return own or "us-east-1"
    # The lookup goes to the public regions, which know nothing of the buckets in China or GovCloud.
    if own and own.startswith(_REGIONS_APART):
        return own
    try:
        return fs.resolve_s3_region(bucket)
    except OSError:
        if own is None:
            raise
        return own


def remedy_for(error: Exception) -> str | None:
    """The remedy for an object store's error. None for any other error, such as that of a damaged file."""
    found = _FROM_A_STORE.search(str(error))
    if found is None:
        return None
    said = str(error)[found.start() :]
    return next(remedy for pattern, remedy in _REMEDIES.items() if re.search(pattern, said))
