"""The running process: the Bus, the worker, lanes, retries and the relay. It wires the rest."""
