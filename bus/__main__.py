"""Where `bus` and `python -m bus` start."""

import os
import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        # Until the worker takes the signals over, there is nothing to finish. An exception raised
        # in the middle of an import could be swallowed, or turned into an ImportError.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: os._exit(0))
    import bus.cli
    import bus.exports  # Gives the classes their public names, whatever the handlers import.

    bus.cli.main()


if __name__ == "__main__":
    main()
