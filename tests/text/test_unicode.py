import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.errors import InvalidMessageException
from bus.text.unicode import decode_text, json_documents, storable

quick = settings(derandomize=True, database=None, deadline=None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", []),
        ("[ ]\n", []),
        ('\n{\r\n "a": 1.10\r\n}\r\n', [(2, b'{\n "a": 1.10\n}')]),
        ('[\n {"a": 1e2},\n\n {"b": [2]}\n]', [(2, b'{"a": 1e2}'), (4, b'{"b": [2]}')]),
        ('{"a": 1}\r\n\r\n\ufeff{"b": "\u2028"}\r\x1a', [(1, b'{"a": 1}'), (3, '{"b": "\u2028"}'.encode())]),
    ],
)
def test_documents_keep_their_digits_and_lines(text, expected):
    assert list(json_documents(text)) == expected


@pytest.mark.parametrize("text", ['{}\n{"a": }\n{}', "[{},\n]", "[{}\n{}]", "[{}\n", "{}\n" + "[" * 9000], ids=len)
def test_a_broken_file_gives_its_line_before_any_document(text):
    with pytest.raises(InvalidMessageException, match="Line 2, column"):
        next(json_documents(text))


@quick
@given(st.lists(st.dictionaries(st.text(), st.text() | st.lists(st.integers()), max_size=2), max_size=4))
def test_lines_and_arrays_give_the_same_documents(documents):
    lines = "\r\n".join(json.dumps(document, ensure_ascii=False) for document in documents)
    for text in (lines, json.dumps(documents, indent=1)):
        found = json_documents(decode_text(text.encode("utf-16")))
        assert [json.loads(body) for _, body in found] == documents


def test_a_byte_order_mark_beats_the_declared_charset():
    assert decode_text("é".encode("utf-8-sig"), charset="latin1") == "é"


def test_storable_escapes_and_shortens():
    assert storable("café") == "café"
    assert storable("a\0b\udc80") == r"a\u0000b\udc80"
    assert storable("abcdef", 4) == "abc…"


@quick
@given(st.text(st.sampled_from("a\0é\ud800😀")), st.integers(0, 20))
def test_anything_becomes_storable(text, limit):
    result = storable(text, limit)
    assert len(result) <= limit and b"\0" not in result.encode()
