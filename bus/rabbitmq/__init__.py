"""Consuming from and publishing to RabbitMQ."""
