"""Keeping a service's subscriptions and bindings in step with the releases of it that run.

A worker renews the subscriptions that it has handlers for. It ends another only when no worker has renewed that for
service.wait_for_start, and it has itself run for as long. So no start, of a newer release or an older one, ends any.
"""

from time import monotonic

from bus.errors import BusException, UnavailableException
from bus.loops import Loop
from bus.postgres.tables import subscribers
from bus.rabbitmq.exchanges import REBIND, bind, renew_listen, unbind
from bus.rabbitmq.publisher import Publisher
from bus.runtime.wiring import Node
from bus.telemetry.logs import log

_LONGEST_PAUSE = 60.0


class Bindings:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._service = node.config.service
        self._steady_since: float | None = None
        self._outages = 0
        self._bound = [listen for listen in node.application.listens if listen.exchange]
        self._troubles: dict[str, str] = {}
        self._has_waited = False
        self.loops = [Loop("Renewing the subscriptions to broadcasts", self._renew)]
        if node.relay is not None and self._bound:
            self.loops.append(Loop("Renewing the bindings", self._rebind))

    async def _renew(self) -> float:
        node, service, wanted = self._node, self._service, self._node.application.subscribed
        await subscribers.keep(node.database, service.name, wanted, service.wait_for_start)
        # Nobody could renew during an outage, so the wait starts again after one.
        if self._steady_since is None or self._outages != node.database.outages:
            self._steady_since, self._outages = monotonic(), node.database.outages
        if monotonic() - self._steady_since > service.wait_for_start:
            for name in await subscribers.end_lapsed(node.database, service.name, apart_from=wanted):
                log.warning("Unsubscribed from a broadcast that no running release handles", message_type=name)
            if node.relay is not None:
                await self._unbind_ended(node.relay.publisher)
        return min(service.wait_for_start / 4, _LONGEST_PAUSE)

    async def _unbind_ended(self, publisher: Publisher) -> None:
        """Each time, since a client of an earlier release may have bound them again."""
        node = self._node
        if ended := await self._ended():
            connection = (await publisher.connect()).connection
            place = connection, node.application.broadcast_queue, node.config.rabbitmq.exchange
            await unbind(*place, ended)
            # A release that starts meanwhile subscribes before it binds, so this sees any binding that was its own.
            if revived := ended - await self._ended():
                await bind(*place, revived)

    async def _ended(self) -> set[str]:
        known = await subscribers.of_service(self._node.database, self._service.name)
        return {name for name, is_current in known.items() if not is_current}

    async def _rebind(self) -> float:
        node = self._node
        is_first, self._has_waited = not self._has_waited, True
        if is_first or node.relay is None:  # The consumer binds as it starts.
            return REBIND
        for listen in self._bound:
            try:
                await renew_listen((await node.relay.publisher.connect()).connection, listen, node.config.rabbitmq)
            except UnavailableException:
                break  # The consumer reports it, and binds again when it reconnects.
            except BusException as error:
                if self._troubles.get(listen.queue) != str(error):
                    log.error("Cannot bind a queue, so it may miss messages", queue=listen.queue, reason=str(error))
                self._troubles[listen.queue] = str(error)
            else:
                self._troubles.pop(listen.queue, None)
        return REBIND
