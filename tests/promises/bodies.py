"""A command as another sender would write it."""


def body(n, tally_id="t", **fields):
    return {"tally_id": tally_id, "n": n, **fields}
