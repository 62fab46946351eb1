"""From a service's modules to immutable plans. It runs at start-up and needs no server."""
