"""Somebody else's AMQP client."""

import json

import pika


class Amqp:
    def __init__(self, url):
        self.connection = pika.BlockingConnection(pika.URLParameters(f"{url}{'&' if '?' in url else '?'}heartbeat=0"))
        self.channel = self.connection.channel()
        self._received = {}

    def declare(self, queue, **arguments):
        self.channel.queue_declare(queue, durable=True, arguments=arguments)

    def publish(self, queue, type, body, **properties):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.channel.basic_publish("", queue, body, pika.BasicProperties(type=type, **properties))

    def depth(self, queue):
        return self.channel.queue_declare(queue, passive=True).method.message_count

    def received(self, queue):
        """Take what is on a queue, and give all that has been taken from it: (properties, JSON) pairs."""
        taken = self._received.setdefault(queue, [])
        while (message := self.channel.basic_get(queue, auto_ack=True))[0]:
            taken.append((message[1], json.loads(message[2])))
        return taken

    def close(self):
        if self.connection.is_open:
            self.connection.close()
