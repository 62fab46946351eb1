import os

import pytest

from bus.config.loading import load_config, misspelt_variables
from bus.config.settings import Config, Listen, OnError, Ops, Route
from bus.errors import ConfigurationException
from bus.text.redact import redact

FULL = """# Café orders
[service]
name = "orders"
deduplication_window = "7d"
drain_timeout = 3

[limits]
body_size = "1.5MiB"

[[listen]]
queue = "orders.commands"

[[route]]
message = "ShipOrder"
exchange = "shipping"
routing_key = "ship"

[[on_error]]
exception = "ConcurrencyException"
retry = ["10ms", 0.5]
schedule = ["5s", "1m"]
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("BUS_")]:
        monkeypatch.delenv(name)

    def load(text, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        (tmp_path / "config.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        return load_config(tmp_path / "config.toml")

    return load


def mistakes(load, text, **variables):
    with pytest.raises(ConfigurationException) as error:
        load(text, **variables)
    return error.value.mistakes


def test_an_empty_file_gives_the_defaults(load, tmp_path):
    assert load("") == Config(folder=tmp_path)


def test_units_and_repeated_sections(load):
    config = load(FULL)
    assert (config.service.deduplication_window, config.service.drain_timeout) == (604800, 3)
    assert config.limits.body_size == 1572864
    assert config.listen == (Listen(queue="orders.commands"),)
    assert config.route == (Route(message="ShipOrder", exchange="shipping", routing_key="ship"),)
    assert config.on_error == (OnError(exception="ConcurrencyException", retry=(0.01, 0.5), schedule=(5, 60)),)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_saved_on_windows(load, encoding):
    assert load(FULL.replace("\n", "\r\n").encode(encoding)) == load(FULL)


def test_variables_override_the_file_unless_empty(load):
    config = load(
        '[postgres]\nurl = "replaced"\n[rabbitmq]\nurl = "amqp://localhost"',
        BUS_POSTGRES_URL="postgresql:///orders?host=/run/postgresql\n",
        BUS_RABBITMQ_URL="",
        BUS_POSTGRES_MIGRATE="False",
        BUS_POSTGRES_LOCK_TIMEOUT="250ms",
        BUS_LOG_LEVEL="DEBUG",
        BUS_OPS_TOKEN="123",
        BUS_OPS_PORT="9000",
    )
    assert config.postgres.url == "postgresql:///orders?host=/run/postgresql"
    assert config.rabbitmq.url == "amqp://localhost"
    assert (config.postgres.migrate, config.postgres.lock_timeout, config.log.level) == (False, 0.25, "debug")
    assert config.ops == Ops(token="123", port=9000)


def test_other_variables_are_ignored(load, tmp_path):
    config = load("", BUS_TEST_POSTGRES_URL="x", BUS_OPS_PORT="tcp://127.0.0.1:9464", BUS_SERVICE_HOST="x")
    assert config == Config(folder=tmp_path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[postgress]", 'no section "postgress". Did you mean [postgres]?'),
        ("[postgres]\npoolsize = 1", 'no key "poolsize". Did you mean pool_size?'),
        ('[[listen]]\nqeue = "a"', "Did you mean queue?"),
        ("[rabbitmq]\nprefetch = 1", "belongs under [[listen]]"),
        ('name = "a"', "belongs under [service]"),
        ('[listen]\nqueue = "a"', "double brackets"),
        ("[[service]]", "single brackets"),
        ("[[listen]]", "[[listen]] #1 needs queue"),
        ("[http]\nport = 70000", "port is 70000; expected a whole number (at least 0 and at most 65535)"),
        ("[http]\nport = true", "port is true; expected a whole number"),
        ("[http]\nport = 1.5", "port is 1.5; expected a whole number"),
        ('[postgres]\ntimeout = "1M"', 'timeout is "1M"; expected a duration'),
        ("[postgres]\ntimeout = 0", "(above 0)"),
        ("[postgres]\ntimeout = inf", "expected a duration"),
        ('[postgres]\ntimeout = "99999999d"', "up to 100 years"),
        ('[limits]\nmemory = "8M"', "expected a size"),
        ('[log]\nlevel = "loud"', '"warning"'),
        ('[service]\nhandlers = "a"', "expected a list"),
        ('[[on_error]]\nexception = "E"\nretry = ["1s", "soon"]', 'retry is ["1s", "soon"]; expected a list'),
        ('[[route]]\nmessage = "A"', "neither queue nor exchange"),
        ('[[route]]\nmessage = "A"\nqueue = "a"\nexchange = "b"', "both queue and exchange"),
        ('[[route]]\nmessage = "A"\nqueue = "a"\nrouting_key = "b"', "only an exchange uses"),
        ('[[route]]\nmessage = "A"\nexchange = "a|b"', 'exchange is "a|b"; expected 1 to 127 ASCII'),
        (f'[[route]]\nmessage = "A"\nexchange = "a"\nrouting_key = "{"é" * 128}"', "at most 255 bytes"),
        ('[[listen]]\nqueue = "a$"', 'queue is "a$"; expected 1 to 255 ASCII'),
        ('[[listen]]\nqueue = "a"\n[[listen]]\nqueue = "a"', '#1 and #2 both have the queue "a"'),
        ('[postgres]\nschema = "Bus; --"', "lower-case"),
        ('[ops]\nconsole = true\nhost = "0.0.0.0"', "BUS_OPS_TOKEN"),
        ('[ops]\nconsole = true\nhost = "0.0.0.0"\ntoken = ""', "token is empty"),
        ('[ops]\ntrace_url = "jaeger:16686/trace/{trace_id}"', "not a link to a trace"),
        ("[postgres]\ntimeout = 5s", "line 2"),
        ("# café".encode("cp1252"), "not UTF-8 (byte 0xE9 on line 1"),
    ],
)
def test_a_mistake_says_what_to_change(load, text, expected):
    [mistake] = mistakes(load, text)
    assert "config.toml" in mistake and expected in mistake


def test_all_mistakes_come_together(load):
    found = mistakes(load, '[servce]\n[http]\nport = -1\n[[route]]\nmessage = "A"', BUS_LOG_LEVEL="loud")
    assert len(found) == 4
    assert any(mistake.startswith('BUS_LOG_LEVEL is "loud"') for mistake in found)


@pytest.mark.parametrize("rest", ["", 'host = "::1"', 'host = "0.0.0.0"\ntoken = "t"'])
def test_a_console_needs_loopback_or_a_token(load, rest):
    assert load(f"[ops]\nconsole = true\n{rest}").ops.console


def test_a_missing_file_says_what_to_do(tmp_path):
    with pytest.raises(ConfigurationException, match="--config PATH.*bus init"):
        load_config(tmp_path / "config.toml")
    with pytest.raises(ConfigurationException, match="Name the file"):
        load_config(tmp_path)


@pytest.mark.parametrize(
    "url",
    ["postgres://u:p%40ss@a:5432,[::1]:5433/db?sslmode=require", "postgresql://%2Ftmp/db", "postgresql://"],
)
def test_the_forms_of_a_postgres_url(load, url):
    assert load("", BUS_POSTGRES_URL=url).postgres.url == url


@pytest.mark.parametrize("password", ["hun@ter2", "hun/ter2", "12/hunter2", "hun#ter2", "hun?ter2", "hun[ter2"])
def test_an_unescaped_password_gets_a_hint_and_is_not_shown(load, password):
    found = mistakes(
        load,
        f'[rabbitmq]\nurl = "amqp://u:{password}@host/"',
        BUS_POSTGRES_URL=f"postgres://u:{password}@h/d",
    )
    assert len(found) == (2 if {"@", "/"} & set(password) else 1)  # psql takes the others as they are.
    assert all("%40" in mistake and "ter2" not in mistake for mistake in found)


@pytest.mark.parametrize(
    "text",
    [
        '[postgres]\nurl = "Host=db;Password=271828"',
        '[postgres]\nurl = "amqp://u:271828@host"',
        '[postgres]\nurl = ["u:271828@host"]',
        "[postgres]\nurl = postgresql://u:271828@host",
        '[postgres]\nschema = "postgresql://u:271828@host"',
        '[postgres]\npassword = "271828"',
        'postgres = "postgresql://u:271828@host"',
        "[ops]\ntoken = 271828",
        '[ops]\nport = {token = "271828"}',
    ],
)
def test_no_secret_reaches_an_error(load, text):
    [mistake] = mistakes(load, text)
    assert "271828" not in mistake


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("to amqp://u:a@b/c#d@host:5672/ failed", "to amqp://u:***@host:5672/ failed"),
        ("postgres://:pw@a/x and amqps://me@corp:pw@b", "postgres://:***@a/x and amqps://me@corp:***@b"),
        ("postgres://h:5432/d?password=p@ss&user=u", "postgres://h:5432/d?password=***&user=u"),
        (r"host=h password = 'a \' b' user=u", "host=h password = *** user=u"),
        ("PGPASSWORD=secret psql", "PGPASSWORD=*** psql"),
        ("http://localhost:8000/a and me@example.com", "http://localhost:8000/a and me@example.com"),
    ],
)
def test_redact(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize(
    ("variables", "meant"),
    [
        (["BUS_POSTGRESS_URL"], ["BUS_POSTGRES_URL?"]),
        (["BUS_POSTGRES_URI", "BUS_RABBIT_URL"], ["BUS_POSTGRES_URL?", "BUS_RABBITMQ_URL?"]),
        (["BUS_POSTGRES_URI", "BUS_POSTGRES_URL"], []),
        (["BUS_TEST_POSTGRES_URL", "BUS_TEST_RABBITMQ_URL", "BUS_SERVICE_HOST", "BUS_POSTGRES_PORT"], []),
    ],
)
def test_a_variable_that_nearly_names_an_unset_setting_is_a_warning(load, variables, meant):
    load("", **dict.fromkeys(variables, "postgresql:///orders"))
    assert [warning.split()[-1] for warning in misspelt_variables()] == meant


def test_a_missing_file_names_the_one_above_it(load, tmp_path, monkeypatch):
    load("")
    (tmp_path / "handlers").mkdir()
    monkeypatch.chdir(tmp_path / "handlers")
    with pytest.raises(ConfigurationException, match=f"add --config {tmp_path}/config.toml"):
        load_config("config.toml")
