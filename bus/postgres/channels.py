"""The NOTIFY channel on which workers hear that there is something new in the tables."""


def wake_channel(schema: str) -> str:
    return f"bus {schema}".encode()[:63].decode(errors="ignore")
