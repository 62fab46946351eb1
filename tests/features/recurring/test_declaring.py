"""What start-up refuses, and what it describes."""

import pytest

from bus import ConfigurationException
from bus.features.recurring.declare import Recurring
from tests.cli.conftest import cli  # noqa: F401
from tests.support.service import write_module

HEAD = """
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from msgspec import Struct
from pydantic import BaseModel
from bus import named, recurring
"""
HANDLER = "\ndef handle(tick: Tick) -> None: ...\n"


def tick(arguments='"0 3 * * *"', fields="pass", handler=HANDLER):
    return f"{HEAD}@recurring({arguments})\nclass Tick(Struct):\n    {fields}\n{handler}"


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (tick('"0 0 3 * * *"'), "Give five fields"),
        (tick('"@daily"'), "Give five fields"),
        (tick('""'), "Give five fields"),
        (tick('"61 3 * * *"'), "bad or impossible minute"),
        (tick('"0 3 ? * MON"'), "bad or impossible day-of-month"),
        (tick('"0 3 * * 1#1/2"'), "bad or impossible day-of-week"),
        (tick('"0 3 30 2 *"'), "bad or impossible day-of-month"),
        (tick('"0 3 */31 * MON#2"'), "never comes"),
        (tick('"*/90 * * * *"'), "step above 60 .* give a timedelta"),
        (tick("60"), "The schedule is 60"),
        (tick("timedelta(0)"), "from 0.1 s"),
        (tick("timedelta(days=-1)"), "from 0.1 s"),
        (tick("timedelta.max"), "to 10 years"),
        (tick('timedelta(days=1), zone="Europe/Berlin"'), "use a cron expression"),
        (tick('"0 3 * * *", zone="Europe/Berlim"'), "Did you mean 'Europe/Berlin'"),
        *(
            (tick(f'"0 3 * * *", zone={zone!r}'), "no time zone")
            for zone in ("", "Europe", "localtime", "+01:00", None)
        ),
        (tick('"0 3 * * *", missed="none"'), '"skip", "latest" or "all"'),
        (tick(fields="shop: str"), "Give every field a default"),
        (tick(fields="due_at: date"), "`due_at: datetime`"),
        (tick(fields="due_at: str"), "`due_at: datetime`"),
        (tick(handler=""), "nowhere to go"),
        (tick().replace('("0 3 * * *")', ""), "needs a schedule"),
        (tick().replace("@recurring", '@recurring("0 4 * * *")\n@recurring'), "twice"),
        (HEAD + '@recurring("0 3 * * *")\ndef nightly() -> None: ...', "Put @recurring on a message"),
        (HEAD + '@recurring("0 3 * * *")\nclass Plain: ...', "Put @recurring on a message"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_mistake_is_refused_with_its_place_and_the_fix(service, source, said):
    with pytest.raises(ConfigurationException, match=rf"handlers_\w+\.py.*{said}"):
        service(source=source).client()


@pytest.mark.parametrize("kind", ["@dataclass(slots=True)\nclass Tick", "class Tick(BaseModel)"])
def test_any_kind_of_message_can_recur_and_a_subclass_does_not(service, kind):
    source = (
        f'{HEAD}@recurring("0 3 * * *")\n{kind}:\n    due_at: datetime | None = None\nclass Sub(Tick): ...{HANDLER}'
    )
    assert [each.name for each in service(source=source).client()._application.each(Recurring)] == ["Tick"]


def test_a_class_that_only_comes_along_with_an_import_does_not_recur(service, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = f"from {write_module(tmp_path, tick(handler=''))} import Tick"
    assert service(source=source).client()._application.each(Recurring) == []
    assert len(service(source=source + HANDLER).client()._application.each(Recurring)) == 1
    twin = f"{source} as Theirs\n{tick(handler='')}"
    with pytest.raises(ConfigurationException, match="Two recurring messages have the name 'Tick'"):
        service(source=twin, route=[{"message": "Tick", "queue": "q"}]).client()


def test_describe_and_the_diagram_show_it(service, cli):  # noqa: F811
    made = service(source=tick('"0 3 * * *", zone="Asia/Tokyo"'))
    described = {"message": "Tick", "schedule": "0 3 * * *", "zone": "Asia/Tokyo", "missed": "latest"}
    assert cli(made, "describe", "--json").json["recurring"] == [described]
    assert "0 3 * * *  Asia/Tokyo" in cli(made, "describe").out
    chart = cli(made, "describe", "--mermaid").out
    assert 'n1(("0 3 #42; #42; #42; Asia/Tokyo"))' in chart and 'n1 -->|"Tick"| n0' in chart
