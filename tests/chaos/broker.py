"""The run's own dealings with the cluster. They use none of the product's code, and no worker's proxy."""

import asyncio
import contextlib
import itertools

import aio_pika

# RuntimeError is the client's word for a closed channel. OSError includes a timeout.
_FAILURES = (aio_pika.exceptions.AMQPError, OSError, RuntimeError)
_WRITE_TO_DISK = "mnesia:sync_log(), [dets:sync(Table) || Table <- dets:all()], ok"


class Broker:
    def __init__(self, cluster, name):
        self.commands, self.receipts = self.queues = (f"{name}.commands", f"{name}.receipts")
        self._cluster = cluster
        self._mending = None

    async def settle(self):
        """RabbitMQ 3.10, if killed before it has saved a new quorum queue, may never elect that queue a leader."""
        await asyncio.to_thread(self._start_all)
        for node in self._cluster.nodes:
            await asyncio.to_thread(node.evaluate, _WRITE_TO_DISK)

    def mend(self):
        """Begin to start the nodes that are down. `whole` waits for that."""
        self._mending = asyncio.create_task(asyncio.to_thread(self._start_all))

    async def whole(self):
        if self._mending is not None:
            await self._mending

    async def restart(self):
        with contextlib.suppress(RuntimeError):  # A wedged queue may never have got its members back.
            await self.whole()
        for node in self._cluster.nodes:
            await asyncio.to_thread(node.kill)
        self.mend()
        await self.whole()

    async def keep_using(self, use):
        """Call `use` with a channel, and again on the next node whenever it ends or fails."""
        for node in itertools.cycle(self._cluster.nodes):
            with contextlib.suppress(*_FAILURES):
                await _with_channel(node, use)
            await asyncio.sleep(0.1)

    async def is_wedged(self):
        """Whether a node that runs cannot serve a queue even to a new client. Then a stall is not the workers'."""

        async def read(channel):
            for name in self.queues:
                # What it gets goes back to the queue when the connection closes.
                await (await channel.get_queue(name, ensure=False)).get(fail=False, timeout=10)

        with contextlib.suppress(RuntimeError):
            await self.whole()
        try:
            for node in self._cluster.nodes:
                if node.running:
                    await _with_channel(node, read)
        except _FAILURES:
            return True
        return False

    async def depths(self):
        """By queue, the messages that wait for a consumer."""

        async def count(channel):
            queues = [await channel.declare_queue(name, passive=True, timeout=30) for name in self.queues]
            return {queue.name: queue.declaration_result.message_count for queue in queues}

        return await _with_channel(self._cluster.nodes[0], count)

    async def is_empty(self):
        """Also of messages that are delivered and not yet acked, which AMQP does not count."""
        for name in self.queues:
            query = f"ra:leader_query({{'%2F_{name}', node()}}, fun rabbit_fifo:query_messages_total/1)"
            total = f"case {query} of {{ok, {{_, Total}}, _}} -> Total; _ -> unknown end"
            if await asyncio.to_thread(self._cluster.nodes[0].evaluate, total) != "0":
                return False
        return True

    def _start_all(self):
        self._cluster.start()
        for name in self.queues:
            self._cluster.wait_for_members(name)


async def _with_channel(node, use):
    async with await aio_pika.connect(node.url, timeout=5) as connection:
        # In a task of its own, since the client cancels whoever waits on a channel that closes.
        async def open_and_use():
            return await use(await connection.channel(on_return_raises=True))

        using = asyncio.create_task(open_and_use())
        try:
            await asyncio.wait([using])
        finally:
            using.cancel()
        if using.cancelled():
            raise ConnectionError("The channel closed")
        return using.result()
