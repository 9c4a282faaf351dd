"""Writes a site to a bucket. The credentials, region and endpoint are found as Amazon's own tools find them."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from ...common import limits
from ...common.errors import TransportError
from ...common.protocol.messages import SITE_FILE
from ...common.protocol.names import printable

_AT_ONCE = 16
_BATCH = 1000  # the most that S3 deletes in one request


class Bucket:
    def __init__(self, bucket: str, prefix: str) -> None:
        self._bucket, self._prefix = bucket, prefix and prefix + "/"
        config = Config(
            connect_timeout=limits.CONNECT_SECONDS,
            read_timeout=limits.STATUS_SECONDS,
            retries={"mode": "standard"},
            max_pool_connections=_AT_ONCE,
        )
        with self._errors():
            self._client = boto3.Session().client("s3", config=config)

    def site_file(self) -> bytes | None:
        with self._errors():
            try:
                found = self._client.get_object(Bucket=self._bucket, Key=self._prefix + SITE_FILE)
            except self._client.exceptions.NoSuchKey:
                return None
            with found["Body"] as body:
                return bytes(body.read(limits.SITE_FILE_BYTES))

    def blob_sizes(self) -> dict[str, int]:
        with self._errors():
            listing = self._client.get_paginator("list_objects_v2")
            return {
                each["Key"].removeprefix(self._prefix): each["Size"]
                for part in listing.paginate(Bucket=self._bucket, Prefix=self._prefix + "blobs/")
                for each in part.get("Contents", ())
            }

    def put_blobs(self, blobs: Iterable[tuple[str, bytes]]) -> None:
        def put(blob: tuple[str, bytes]) -> None:
            self._put(*blob, "application/octet-stream", "public, max-age=31536000, immutable")

        remaining = iter(blobs)
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            while batch := list(islice(remaining, _BATCH)):
                list(pool.map(put, batch))

    def put_site_file(self, data: bytes) -> None:
        self._put(SITE_FILE, data, "application/xml", "no-cache")

    def delete(self, paths: Iterable[str]) -> None:
        keys = (self._prefix + path for path in paths)
        with self._errors():
            while batch := list(islice(keys, _BATCH)):
                done = self._client.delete_objects(
                    Bucket=self._bucket, Delete={"Objects": [{"Key": key} for key in batch], "Quiet": True}
                )
                if failed := done.get("Errors"):
                    raise self._failure(f"a replaced file cannot be deleted: {failed[0].get('Message')}")

    def _put(self, path: str, data: bytes, kind: str, caching: str) -> None:
        with self._errors():
            self._client.put_object(
                Bucket=self._bucket, Key=self._prefix + path, Body=data, ContentType=kind, CacheControl=caching
            )

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (BotoCoreError, ClientError, ValueError) as error:
            raise self._failure(str(error)) from None

    def _failure(self, reason: str) -> TransportError:
        return TransportError(f"cannot write the site in s3://{self._bucket}/{self._prefix}: {printable(reason[:300])}")
