"""Stands in for the service that would write to customers."""

import structlog

from bus import Envelope
from handlers.orders.ship_order import NotifyCustomer


def handle(message: NotifyCustomer, envelope: Envelope) -> None:
    structlog.get_logger().info("Notified", message=repr(message), queue=envelope.queue)
