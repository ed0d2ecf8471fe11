"""Calls from one node to another. This is the only module that uses aiohttp."""

import ssl
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import cached_property
from typing import TypeAlias

import aiohttp
from pydantic import BaseModel
from yarl import URL

from codedcache.errors import UsageError
from codedcache.web.pipeline import Pipeline
from codedcache.web.settings import NodeSettings
from codedcache.wire.problems import error_from, unanswered

Reply: TypeAlias = aiohttp.ClientResponse


class Peers:
    def __init__(self, settings: NodeSettings, token: str) -> None:
        self._patience, self._token = settings.patience, token
        self._pipelines: dict[str, Pipeline] = {}
        try:
            self._tls = (
                ssl.create_default_context(cafile=settings.tls_ca) if settings.tls_ca else None
            )
        except OSError as error:
            raise UsageError(f"Cannot load the TLS authority {settings.tls_ca}: {error}.") from None

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, use_dns_cache=False, ssl=self._tls or True),
            headers={"Authorization": f"Bearer {self._token}"},
            skip_auto_headers=("Accept-Encoding", "User-Agent"),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            read_bufsize=1 << 20,
        )

    async def close(self) -> None:
        await self._session.close()

    def pipeline(self, url: str, node: str) -> Pipeline:
        """The one pipeline to `node`, which is now at `url`."""
        if node not in self._pipelines or self._pipelines[node].url != url:
            self._pipelines[node] = Pipeline(url, node, self._token, self._tls, self._patience)
        return self._pipelines[node]

    @asynccontextmanager
    async def open(
        self,
        method: str,
        url: str,
        node: str,
        *,
        body: BaseModel | bytes | AsyncIterable[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
        waits: float | None = 1,
    ) -> AsyncIterator[Reply]:
        """A successful response from `node`, which may be silent for `waits` times our patience.

        A failure, also while the body is read, is raised as one of our own errors.
        """
        if isinstance(body, BaseModel):
            body = body.model_dump_json().encode()
        if isinstance(body, bytes):
            headers = {"Content-Type": "application/json", **(headers or {})}
        timeout = aiohttp.ClientTimeout(
            sock_connect=self._patience, sock_read=waits and waits * self._patience
        )
        try:
            async with self._session.request(
                method,
                URL(url, encoded=True),
                data=body,
                headers=headers,
                timeout=timeout,
                allow_redirects=False,
            ) as reply:
                if reply.status >= 300:
                    raise error_from(reply.status, await reply.read(), node)
                yield reply
        except (aiohttp.ClientError, TimeoutError) as error:
            raise unanswered(node, error) from error

    async def call(
        self,
        method: str,
        url: str,
        node: str,
        *,
        body: BaseModel | bytes | AsyncIterable[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
        waits: float | None = 1,
    ) -> bytes:
        async with self.open(method, url, node, body=body, headers=headers, waits=waits) as reply:
            return await reply.read()
