"""Making the services that `options.provide` declared, and closing them again."""

import asyncio
import contextlib
import inspect
from collections.abc import Mapping
from contextvars import Context
from typing import Any

from bus.model.options import Provided
from bus.planning.signatures import signature_of


class Provider:
    def __init__(self, kind: Any, provided: Provided) -> None:
        self.kind = kind
        self.per_message = provided.per_message
        self.signature = signature_of(provided.factory)
        self.arguments: Mapping[str, Any] = {}
        """By parameter name: another Provider, or the type of something that the bus supplies."""
        self._factory: Any = provided.factory
        if inspect.isasyncgenfunction(self._factory):
            self._factory = contextlib.asynccontextmanager(self._factory)
        elif inspect.isgeneratorfunction(self._factory):
            self._factory = contextlib.contextmanager(self._factory)

    def needs(self, kind: Any) -> bool:
        return any(a is kind or (isinstance(a, Provider) and a.needs(kind)) for a in self.arguments.values())

    async def make(self, arguments: dict[str, Any], exits: contextlib.AsyncExitStack) -> Any:
        made = self._factory(**arguments)
        if inspect.iscoroutine(made):
            made = await made
        if isinstance(made, contextlib.AbstractAsyncContextManager):
            entered = await exits.enter_async_context(made)
        elif isinstance(made, contextlib.AbstractContextManager):
            entered = exits.enter_context(made)
        else:
            return made
        return made if entered is None else entered


class Services:
    """The instances that last as long as the process."""

    def __init__(self, supplied: Mapping[Any, Any]) -> None:
        self.supplied = dict(supplied)
        self._making: dict[Provider, asyncio.Task[Any]] = {}
        self._exits = contextlib.AsyncExitStack()

    async def get(self, provider: Provider) -> Any:
        making = self._making.get(provider)
        if making is None or (making.done() and (making.cancelled() or making.exception())):
            # A task of its own, so that it belongs to no message's unit of work, trace or timeout.
            making = self._making[provider] = asyncio.create_task(self._make(provider), context=Context())
        return making.result() if making.done() else await asyncio.shield(making)

    async def _make(self, provider: Provider) -> Any:
        arguments = {
            name: await self.get(source) if isinstance(source, Provider) else self.supplied[source]
            for name, source in provider.arguments.items()
        }
        return await provider.make(arguments, self._exits)

    async def close(self) -> None:
        for making in self._making.values():
            making.cancel()
        await self._exits.aclose()
