"""A TCP proxy on loopback that fails the way a network does."""

import asyncio
import re
import socket
import struct
import threading
from urllib.parse import urlsplit

from tests.support.servers import free_port

_DEFAULT_PORTS = {"postgres": 5432, "postgresql": 5432, "amqp": 5672, "amqps": 5671}


def through_port(url, port):
    """`url` with a loopback port in place of its host."""
    parts = urlsplit(url)
    login, at, _ = parts.netloc.rpartition("@")
    return parts._replace(netloc=f"{login}{at}127.0.0.1:{port}").geturl()


class _Link:
    """A client's connection and its twin to the server."""

    def __init__(self, client):
        self.client, self.server = client, None
        self.answer_lost = None
        self.task = asyncio.current_task()

    def reset(self):
        for writer in (self.client, self.server):
            if writer is not None and not writer.is_closing():
                no_linger = struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
                writer.transport.abort()


class TcpProxy:
    """`with TcpProxy(server_url) as proxy:`, then connect to `proxy.url()`.

    It has its own thread, so it keeps going while a test blocks its event loop. Each method has taken
    effect when it returns.
    """

    def __init__(self, original=None):
        self.port = free_port()
        self._original = original
        self._links = set()
        self._listener = self._trap = None
        self._rewrites = []
        self._flowing = asyncio.Event()
        self._loop = asyncio.SelectorEventLoop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="TcpProxy", daemon=True)
        self._thread.start()
        self.restore()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    @property
    def connections(self):
        return len(self._links)

    def url(self, original=None):
        """The URL that reaches `original` through the proxy. A proxy serves one server."""
        self._original = original or self._original
        return through_port(self._original, self.port)

    def cut(self):
        """Reset every open connection. New ones are accepted."""
        self._call(self._cut())

    def refuse(self):
        """Reset every open connection and refuse new ones, until `restore`."""
        self._call(self._refuse())

    def silence(self):
        """Hold back all bytes and closes, on open and new connections, until `restore`."""
        self._call(self._silence())

    def restore(self):
        """Accept connections again, and deliver what `silence` held back."""
        self._call(self._restore())

    def cut_after(self, pattern):
        """Pass on the next bytes from a client that match `pattern`, a bytes regex, and lose the answer.

        That one connection is reset when the server next sends anything. The `threading.Event` returned is
        set then. The pattern cannot see inside TLS, nor a prepared statement's text after its first use.
        """
        happened = threading.Event()
        self._trap = (re.compile(pattern, re.DOTALL), happened)
        return happened

    def rewrite(self, pattern, replacement, *, answers=False):
        """Apply `re.sub` to what clients send, or to the server's `answers`, on the connections of now and later.

        A match must lie within one read, as a small frame on loopback does. Returns a function that ends it.
        """
        rule = (re.compile(pattern, re.DOTALL), replacement, answers)
        self._rewrites.append(rule)
        return lambda: self._rewrites.remove(rule)

    def close(self):
        if not self._loop.is_closed():
            self.refuse()
            self._call(self._loop.shutdown_default_executor())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _call(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _cut(self):
        links = list(self._links)
        for link in links:
            link.reset()
            link.task.cancel()
        await asyncio.gather(*(link.task for link in links), return_exceptions=True)

    async def _refuse(self):
        if self._listener is not None:
            self._listener.close()
            self._listener = None
        await self._cut()

    async def _silence(self):
        self._flowing.clear()

    async def _restore(self):
        self._flowing.set()
        if self._listener is None:
            self._listener = await asyncio.start_server(self._serve, "127.0.0.1", self.port)

    async def _serve(self, from_client, client):
        link = _Link(client)
        self._links.add(link)
        try:
            await self._flowing.wait()
            if self._listener is None:  # Accepted just before `refuse`.
                raise ConnectionRefusedError
            target = urlsplit(self._original)
            port = target.port or _DEFAULT_PORTS[target.scheme]
            from_server, link.server = await asyncio.open_connection(target.hostname, port)
            async with asyncio.TaskGroup() as pumps:
                pumps.create_task(self._pump(link, from_client, link.server))
                pumps.create_task(self._pump(link, from_server, link.client))
        except (OSError, asyncio.CancelledError):
            link.reset()
        finally:
            self._links.discard(link)

    async def _pump(self, link, reader, writer):
        tail = b""  # A match may straddle two reads.
        try:
            while data := await reader.read(65536):
                await self._flowing.wait()
                if writer is link.client and link.answer_lost:
                    link.answer_lost.set()
                    link.reset()
                    return
                if writer is link.server:
                    trap = self._trap
                    if trap and any(match.end() > len(tail) for match in trap[0].finditer(tail + data)):
                        link.answer_lost, self._trap = trap[1], None
                    tail = (tail + data)[-256:]
                for pattern, replacement, answers in list(self._rewrites):
                    if answers == (writer is link.client):
                        data = pattern.sub(replacement, data)
                writer.write(data)
                await writer.drain()
        except OSError:
            await self._flowing.wait()
            link.reset()
        else:
            await self._flowing.wait()
        finally:
            writer.close()
