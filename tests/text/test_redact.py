import re

import pytest

from bus.config.postgres_url import parse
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


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hun#?[ter2@a,[::1]:5/d",
        "postgresql://u:hun&password=ter2@h/d",
        "postgresql://h:5?password=hun@ter2",
        "postgresql://[2001:db8::1]?password=hun@ter2&user=u",
        "postgresql://h/d?pass%77ord=hunter2",
        "postgresql://h/d?password='hun'ter2",
        "password=hun&ter2 host=h",
        "password=hun;ter2=x host=h",
        r"host=h password=hun\ ter2",
        'host=h password="hun"ter2',
        "host=h password\n=\n'hun \\\n ter2'user=u",
    ],
)
def test_a_password_is_hidden_in_every_form_of_a_postgres_url(url):
    assert "ter2" in parse(url).parameters["password"]
    assert not re.search("hun|ter2|r2", redact(f"Cannot reach {url} now"))
