"""The only code that reads or writes AMQP frames itself, or imports aiormq."""
