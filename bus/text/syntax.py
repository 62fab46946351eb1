"""Parsing Python source."""

import ast
import gc


def parse(source: str) -> ast.Module:
    """With the collector paused. On Python 3.11.7, a parse fails if a finalizer formats a traceback meanwhile."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        return ast.parse(source)
    finally:
        if was_on:
            gc.enable()
