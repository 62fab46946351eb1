import ast
import gc

from bus.text import syntax


def test_a_finalizer_that_parses_does_not_run_inside_another_parse():
    ran = []

    class Garbage:
        def __del__(self):
            ran.append(ast.parse("a[0] + b"))

    gc.collect()
    garbage = Garbage()
    garbage.cycle = garbage
    del garbage
    assert len(syntax.parse("x = [[1, 2]]\n" * 20_000).body) == 20_000
    gc.collect()
    assert gc.isenabled() and len(ran) == 1
