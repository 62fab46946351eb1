"""The receiver of the workers' outgoing messages."""

import asyncio
import json


class Receipts:
    def __init__(self, broker):
        self.arrived = []
        """Message id, command and attempt, in order of arrival and with every repeat."""
        self.commands = set()
        self.newest = {}
        """By worker, when it made the newest receipt to have arrived."""
        self._broker = broker

    async def run(self):
        await self._broker.keep_using(self._receive)

    async def _receive(self, channel):
        last = None

        async def note(message):
            nonlocal last
            last, receipt = message, json.loads(message.body)
            self.arrived.append((message.message_id, receipt["command"], receipt["attempt"]))
            self.commands.add(receipt["command"])
            self.newest[receipt["worker"]] = max(receipt["made"], self.newest.get(receipt["worker"], 0))

        await channel.set_qos(prefetch_count=2000, timeout=5)
        await (await channel.get_queue(self._broker.receipts, ensure=False)).consume(note, timeout=5)
        consumers = (await channel.get_underlay_channel()).consumers
        while consumers and not channel.is_closed:  # The broker may cancel the consumer.
            await asyncio.sleep(0.05)
            if last is not None:
                noted, last = last, None
                await noted.ack(multiple=True)
