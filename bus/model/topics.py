"""Which routing keys a binding to a topic exchange lets through."""


def matches(binding: str, key: str) -> bool:
    """Both are words with dots between. In a binding, the word * stands for one word, and # for any number."""
    words = key.split(".") if key else []
    reached = {0}  # How many words the binding so far may have used up.
    for part in binding.split(".") if binding else ():
        if part == "#":
            reached = set(range(min(reached, default=len(words) + 1), len(words) + 1))
        else:
            reached = {n + 1 for n in reached if n < len(words) and part in ("*", words[n])}
    return len(words) in reached
