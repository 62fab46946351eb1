"""Mistakes with documents, what the commands say of them, and documents in a scenario."""

from typing import Annotated

import pytest
from msgspec import Struct, defstruct
from structlog.testing import capture_logs

from bus import (
    ConfigurationException,
    Delete,
    Entity,
    Indexed,
    InvalidMessageException,
    Reply,
    Save,
    Session,
    document,
    handler,
    named,
)
from bus.http import asgi_app
from bus.model.documents import DocumentType
from bus.testing import Scenario
from bus.worker.worker import Worker
from tests.cli.conftest import cli  # noqa: F401
from tests.features.documents.test_writing import write
from tests.support.fixtures import calling

ANOTHER_LAMP = """
from msgspec import Struct
from bus import document

@document
class Lamp(Struct):
    id: str
"""


@document
class Lamp(Struct):
    id: str
    watts: Annotated[int, Indexed()] = 40
    revision: int = 0


class Dim(Struct):
    lamp_id: str
    is_saved: bool = True


class ScrapBrightest(Struct):
    pass


@handler
def dim(command: Dim, lamp: Annotated[Lamp, Entity()]) -> Save | None:
    lamp.watts //= 2
    return Save(lamp) if command.is_saved else None


@handler
async def scrap(command: ScrapBrightest, session: Session) -> tuple[Delete, Reply]:
    [brightest] = (await session.documents.find(Lamp, order_by="-watts", limit=1)).items
    return Delete(brightest), Reply(brightest.id)


@pytest.mark.parametrize(
    ("cls", "advice"),
    [
        (Dim, "Mark its class @document"),
        (document(defstruct("Nameless", [("name", str)])), "needs a field `id`"),
        (document(defstruct("Dated", [("id", str), ("revision", str)])), "Declare it `revision: int = 0`"),
        (document(defstruct("Tagged", [("id", str), ("tags", Annotated[list[str], Indexed()])])), "cannot be searched"),
        (document(named("New", aliases=["Old"])(defstruct("Renamed", [("id", str)]))), 'Write @named."Old"'),
    ],
)
def test_a_class_that_cannot_be_a_document_is_refused(cls, advice):
    with pytest.raises(ConfigurationException, match=advice):
        DocumentType(cls)


def test_a_scenario_is_given_documents_and_tells_what_became_of_them(service):
    scenario = Scenario(service().config).given_documents(Lamp("a", 60, revision=7), Lamp("b", 100), Lamp("c", 9))

    for _ in range(2):
        outcome = scenario.when(Dim("a")).then_saved(Lamp("a", 30, revision=8)).then_saved(Lamp("a", 30)).then_deleted()
    for wrong in ([], [Lamp("a", 60)], [Lamp("a", 30, revision=7)], [Lamp("a", 30)] * 2):
        with pytest.raises(AssertionError, match="Got the saved documents"):
            outcome.then_saved(*wrong)
    with pytest.raises(AssertionError, match="Got a problem 404"):
        scenario.when(Dim("missing")).then_saved()
    assert scenario.when(ScrapBrightest()).then_deleted(Lamp("b", 100)).then_saved().response == "b"


def test_a_change_that_is_not_saved_gets_a_warning(service):
    scenario = Scenario(service().config).given_documents(Lamp("a"), Lamp("dark", 0))
    for command, warnings in [(Dim("a"), 0), (Dim("dark", is_saved=False), 0), (Dim("a", is_saved=False), 1)]:
        with capture_logs() as logs:
            scenario.when(command)
        assert len([each for each in logs if "changed a Lamp and did not save it" in each["event"]]) == warnings


async def test_migrate_builds_the_indexes_that_check_misses_and_describe_lists(service, cli):  # noqa: F811
    async with service(source=ANOTHER_LAMP).client() as old:
        [plain] = old._application.catalog.documents
        await write(old, plain("a"))
    new = service(postgres={"migrate": False})

    assert "Lamp is searched slowly" in cli(new, "check", "--json").out
    cli(new, "migrate")
    assert "Lamp" not in cli(new, "check", "--json").out
    assert cli(new, "describe", "--json").json["documents"] == [{"name": "Lamp", "indexes": ["watts"]}]
    async with new.client() as bus, bus.session() as session:
        assert (await session.documents.find(Lamp, {"watts": 40})).items == [Lamp("a", 40, 1)]


async def test_another_services_document_of_the_same_name_gets_a_warning(service):
    async with service(source=ANOTHER_LAMP, service={"name": "other"}).worker(), Worker(service().client()) as worker:
        [problem] = await worker.node.neighbours.problems()
    assert "has a different document class called Lamp" in problem


INDEXED_ENDPOINT = """
from typing import Annotated
from msgspec import Struct
from bus import Indexed, Save, document
from bus.http import put

@document
class Sign(Struct):
    id: str
    text: Annotated[str, Indexed()]

@put("/signs/{id}")
def put_sign(sign: Sign) -> Save:
    return Save(sign)
"""


async def test_a_value_that_no_index_can_hold_is_the_callers_mistake(service):
    async with service(source=INDEXED_ENDPOINT).client() as bus, calling(asgi_app(bus)) as http:
        for text in ("x" * 801, "a\0b"):
            answer = await http.put("/signs/a", json={"text": text})
            assert (answer.status_code, answer.json()["detail"][:20]) == (400, "Sign.text is Indexed")


@pytest.mark.parametrize(
    ("value", "advice"), [("many", "of type int"), (10**1001, "at most 1,000 digits")], ids=["type", "size"]
)
def test_a_value_that_cannot_be_searched_for_is_told_why(value, advice):
    with pytest.raises(InvalidMessageException, match=advice):
        DocumentType(Lamp).field("watts").key_of_given(value)
