"""(c) The ceiling: aio-pika passing each message on, with confirms and batched acks, and no database."""

import asyncio
import signal
import sys

import aio_pika
import uvloop
from pamqp.commands import Basic


class Acks:
    """Acknowledges, many at a time, the deliveries below which none is unfinished."""

    def __init__(self, channel, batch):
        self._channel, self._batch = channel, batch
        self._finished = set()
        self._reached = self._acked = 0

    async def finish(self, tag):
        self._finished.add(tag)
        while self._reached + 1 in self._finished:
            self._reached += 1
            self._finished.remove(self._reached)
        if self._reached - self._acked >= self._batch:
            await self.flush()

    async def flush(self):
        if self._reached > self._acked:
            self._acked = self._reached
            await self._channel.basic_ack(self._acked, multiple=True, wait=False)


async def main(variant, rabbitmq_url, commands, receipts, prefetch):
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    async with await aio_pika.connect(rabbitmq_url) as reading, await aio_pika.connect(rabbitmq_url) as writing:
        source, target = await reading.channel(), await writing.channel(on_return_raises=True)
        raw_source, raw_target = await source.get_underlay_channel(), await target.get_underlay_channel()
        await source.set_qos(int(prefetch))
        acks = Acks(raw_source, int(prefetch) // 8)
        properties = {"delivery_mode": 2, "content_type": "application/json"}

        async def relay(message):
            receipt = aio_pika.Message(message.body, message_id=message.message_id, type="Receipt", **properties)
            await target.default_exchange.publish(receipt, receipts)
            await acks.finish(message.delivery_tag)

        async def relay_underlay(message):
            own = Basic.Properties(
                message_id=message.header.properties.message_id, message_type="Receipt", **properties
            )
            await raw_target.basic_publish(
                message.body, routing_key=receipts, properties=own, mandatory=True, wait=False
            )
            await acks.finish(message.delivery.delivery_tag)

        if variant == "underlay":
            await raw_source.basic_consume(commands, relay_underlay)
        else:
            await (await source.get_queue(commands)).consume(relay)
        while not stop.is_set():
            await asyncio.sleep(0.1)
            await acks.flush()
        await source.set_qos(int(prefetch))  # A round trip, so that the last ack has arrived.


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
