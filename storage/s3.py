"""Objects on S3-compatible storage. Keys and the endpoint come from the AWS environment."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from threading import Lock
from typing import Any

from leakflow.schemas.errors import InputError
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.retrying import retried

_ERRNO_BY_CODE = {
    "NoSuchKey": errno.ENOENT,
    "PreconditionFailed": errno.EEXIST,
    "ConditionalRequestConflict": errno.EAGAIN,
    "NotImplemented": errno.ENOTSUP,
    "RequestTimeout": errno.ETIMEDOUT,
}
_SETTINGS = "check the bucket, AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
_ABOUT_CHECKSUMS = re.compile(r"(?i)checksum|Digest|ContentSHA256|MissingContentLength|aws-chunked")
_CHECKSUMS = (
    "the store and boto3 disagree on checksums; set AWS_REQUEST_CHECKSUM_CALCULATION to "
    "when_required, or to when_supported if the store demands them"
)
_client_lock = Lock()


def split_url(url: str) -> tuple[str, str]:
    """Return the bucket and the key.

    >>> split_url("s3://plant/results/north")
    ('plant', 'results/north')
    """
    bucket, _, key = url.removeprefix(S3_SCHEME).partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket):  # not repeated here, as it may hold a secret
        raise InputError(
            "an S3 address must read s3://BUCKET/PREFIX; give the keys and the endpoint as "
            "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL"
        )
    return bucket, key


def client() -> Any:
    """Return this process's client."""
    settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    with _client_lock:
        return _client(os.getpid(), settings)


@lru_cache(maxsize=1)
def _client(_process: int, _settings: object) -> Any:
    try:
        import boto3  # type: ignore[import-untyped]
        from botocore.config import Config  # type: ignore[import-untyped]
        from botocore.exceptions import BotoCoreError  # type: ignore[import-untyped]
    except ImportError:
        raise InputError("s3:// addresses need boto3; install leakflow[s3]") from None
    # `retried` does the retrying, as botocore's does not cover a download that breaks off.
    options = {"retries": {"total_max_attempts": 1}, "connect_timeout": 10, "read_timeout": 30}
    # From 1.36, boto3 adds checksums to every request, and some S3-compatible stores reject them.
    for key in ("request_checksum_calculation", "response_checksum_validation"):
        options |= {} if f"AWS_{key.upper()}" in os.environ else {key: "when_required"}
    try:
        return boto3.Session().client("s3", config=Config(**options))
    except (BotoCoreError, ValueError) as error:
        raise InputError(f"S3 cannot be set up ({type(error).__name__}); {_SETTINGS}") from None


def options_for_delta() -> dict[str, str]:
    """Return boto3's endpoint and keys for deltalake, which would not find those of a profile."""
    with as_os_error(S3_SCHEME):
        import boto3

        settings, keys = client().meta, boto3.Session().get_credentials().get_frozen_credentials()
    options = {
        "AWS_ACCESS_KEY_ID": keys.access_key,
        "AWS_SECRET_ACCESS_KEY": keys.secret_key,
        "AWS_SESSION_TOKEN": keys.token,
        "AWS_REGION": settings.region_name.replace("aws-global", "us-east-1"),
        "AWS_ENDPOINT_URL": settings.endpoint_url,
        "AWS_ALLOW_HTTP": "true" * settings.endpoint_url.startswith("http:"),
    }
    return {key: value for key, value in options.items() if value}


@contextmanager
def as_os_error(url: str) -> Iterator[None]:
    """Raise S3's errors as OSError. Only their codes are kept: their texts can quote keys."""
    client()
    from botocore import exceptions  # type: ignore[import-untyped]

    passing = (exceptions.ConnectionError, exceptions.HTTPClientError)
    try:
        yield
    except exceptions.ClientError as error:
        code = error.response.get("Error", {}).get("Code", "")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if status == 429 or (status >= 500 and status != 501):
            raise OSError(errno.EIO, f"S3 answered {status} {code}", url) from None
        number = _ERRNO_BY_CODE.get(code, errno.EACCES)
        cure = f" ({_SETTINGS})" if number == errno.EACCES else ""
        if _ABOUT_CHECKSUMS.search(f"{code} {error.response.get('Error', {}).get('Message')}"):
            cure = f" ({_CHECKSUMS})"
        raise OSError(number, f"S3 answered {code}{cure}", url) from None
    except (*passing, exceptions.IncompleteReadError, exceptions.FlexibleChecksumError) as error:
        raise OSError(errno.EIO, f"S3 did not answer ({type(error).__name__})", url) from None
    except exceptions.BotoCoreError as error:
        raise OSError(errno.EACCES, f"{type(error).__name__} ({_SETTINGS})", url) from None


def get(url: str) -> dict[str, Any] | None:
    """Return S3's answer for an object, with `Body` as bytes, or None if there is no such key."""
    bucket, key = split_url(url)

    def attempt() -> dict[str, Any]:
        with as_os_error(url):
            answer = client().get_object(Bucket=bucket, Key=key)
            return {**answer, "Body": answer["Body"].read()}

    try:
        return retried(attempt)
    except FileNotFoundError:
        return None


def put(url: str, content: bytes, **conditions: str) -> None:
    """Write an object."""
    bucket, key = split_url(url)

    def attempt() -> None:
        with as_os_error(url):
            client().put_object(Bucket=bucket, Key=key, Body=content, **conditions)

    retried(attempt)


def swap(url: str, content: bytes, seen: dict[str, Any] | None) -> bool:
    """Write an object only if it is still as `get` saw it; return whether it has the content."""
    conditions = [{"IfNoneMatch": "*"}]
    if seen:  # some stores, such as DigitalOcean Spaces, match an ETag only without its quotes
        conditions = [{"IfMatch": seen["ETag"]}, {"IfMatch": seen["ETag"].strip('"')}]
    for condition in conditions:
        try:
            put(url, content, **condition)
        except (FileExistsError, FileNotFoundError):
            now = get(url)  # a retry also ends here if only the first attempt's answer was lost
            if not (now and seen and now["ETag"] == seen["ETag"]):
                return now is not None and now["Body"] == content
        else:
            return True
    return False


def delete(url: str) -> None:
    """Remove an object, if it exists."""
    bucket, key = split_url(url)

    def attempt() -> None:
        with as_os_error(url):
            client().delete_object(Bucket=bucket, Key=key)

    retried(attempt)


def listing(url: str, part: str = "Contents", **options: str) -> list[dict[str, Any]]:
    """Return what starts with an address, by one request for each thousand entries."""
    bucket, prefix = split_url(url)

    def attempt() -> list[dict[str, Any]]:
        with as_os_error(url):
            pages = client().get_paginator("list_objects_v2")
            found = pages.paginate(Bucket=bucket, Prefix=prefix, **options)
            return [entry for page in found for entry in page.get(part, ())]

    return retried(attempt)
