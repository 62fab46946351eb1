"""The one message that each attempt sends."""

import os
import time

from msgspec import Struct, field


class Receipt(Struct):
    command: str
    attempt: str
    worker: str = field(default_factory=lambda: os.environ["CHAOS_WORKER"])
    made: float = field(default_factory=time.time)
