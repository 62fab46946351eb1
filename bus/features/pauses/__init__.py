"""Paused handlers and queues: what is stored, and how an outage is told from a bad message.

`worker/pausing.py` acts on it, since a pause decides what a worker keeps in hand.
"""
