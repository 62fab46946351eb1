"""Random sequences of reads and writes against PostgreSQL, checked against a model in memory.

A rule of `machine` draws a script (`scripts`, `strategies`). `player` runs it on the real service (`domain`,
`handlers`, `world`) and notes what each step saw. `judge` goes through those notes with `model`, which says what
each step should have seen. After every rule, `tables` compares what is stored with what the model holds.

To cover a new feature, add its step to `scripts` and `strategies`, a method for that step to `player` and to
`judge`, and its table to `tables`.
"""
