"""What only `bus run` does: consuming queues, and the maintenance of the tables."""
