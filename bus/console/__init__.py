"""What the ops address serves: health endpoints, metrics and the console."""
