import pytest

from bus.text.redact import hiding_credentials, is_credential, redact


def test_names_of_credentials():
    hidden = "AUTHORIZATION Set-Cookie x_api_key X-Auth-User clientSecret X-Amz-Security-Token db.password X-Session-Id"
    shown = "traceparent author idempotency-key routing-key partitionKey tenant content-type key"
    assert [name for name in f"{hidden} {shown}".split() if is_credential(name)] == hidden.split()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("{'Cookie': 'a=b', 'user': 'ada'}", "{'Cookie': '***', 'user': 'ada'}"),
        ('{"x-api-key":"a\\"b"}', '{"x-api-key":"***"}'),
        ("[(b'authorization', b'Basic YQ==')]", "[(b'authorization', b'***')]"),
        ("sent Authorization: Bearer a.b-c to them", "sent Authorization: Bearer *** to them"),
        ("Set token under [ops]", "Set token under [ops]"),
    ],
)
def test_quoted_headers(text, shown):
    assert redact(text) == shown


def test_the_credentials_at_hand_are_hidden_in_any_text():
    text = "abcdef-1 and ghijkl-2 of tenant-3, try 1"
    with hiding_credentials({"authorization": "Bearer abcdef-1", "cookie": "a=1; id=ghijkl-2", "tenant": "tenant-3"}):
        assert redact(text) == "*** and *** of tenant-3, try 1"
    assert redact(text) == text
