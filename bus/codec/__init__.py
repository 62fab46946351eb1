"""JSON: strict for what the bus wrote, lenient for what others send."""
