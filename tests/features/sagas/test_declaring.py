"""The forms that a saga may take, and its mistakes. None of it needs a server."""

import textwrap

import pytest

from bus import BusException, ConfigurationException, InvalidMessageException
from bus.testing import Scenario
from tests.planning.programs import module_of, program, warnings_of

START = """
from dataclasses import dataclass
from datetime import timedelta
from typing import Self
import pydantic

class Go(Struct):
    job_id: str

HOUR = timedelta(hours=1)
"""
UNDO = "@on_error(KeyError, then=undo)\n"
STARTS = """
    @classmethod
    def start(cls, message: Go) -> Self:
        return cls(job_id=message.job_id)
"""


def job(service, methods, *, starts=STARTS, head='@saga(by="job_id")\nclass Job(Struct):', after=""):
    body = textwrap.indent(textwrap.dedent(methods), "    ")
    return program(service, f"{START}\n{head}\n    job_id: str\n    n: int = 0\n{starts}\n{body}\n{after}")


@pytest.mark.parametrize(
    ("options", "mistake"),
    [
        ({"methods": "def handle(self, m: Do): ...", "starts": ""}, "nothing starts"),
        ({"methods": "def start_again(self, m: Do): ..."}, "Make it a @classmethod"),
        ({"methods": "@classmethod\ndef start_again(cls, m: Do) -> Notice: ..."}, "returns no Job"),
        ({"methods": "def handle(self, m: Do): ...\ndef handle_too(self, m: Do | Stray): ..."}, "so does `handle`"),
        ({"methods": "def handle(self, m: Event[Go]): ..."}, r"all in Event\[...\], or none"),
        ({"methods": "def hadle_do(self, m: Do): ..."}, "Did you mean `handle`"),
        ({"methods": "def late_fee(self) -> int: ..."}, "does not say which message"),
        ({"methods": "def late(self, m: Do) -> Timeout: ..."}, "a completed saga cannot have"),
        ({"methods": "def validate(self, m: Go): ..."}, "would not run for Go"),
        ({"methods": "@post('/do')\ndef handle(self, m: Do): ..."}, "cannot be a handler or an endpoint"),
        ({"methods": "def handle(self, m: Do, other: Stray): ..."}, "which nothing supplies"),
        ({"methods": "def handle(self, m: 'B'): ...", "after": "class B(Struct):\n    job_id: float"}, "a float"),
        ({"methods": "", "after": "def handle(m: Do) -> Completed: ..."}, "which only a saga may"),
        ({"methods": "", "after": f"def undo(m: Do) -> Completed: ...\n{UNDO}def handle(m: Do): ..."}, "only a saga"),
        ({"methods": f"def undo(self) -> Timeout: ...\n{UNDO}def late(self, m: Do): ..."}, "completed saga cannot"),
        ({"methods": f"def undo(self): ...\n@classmethod\n{UNDO}def start_too(cls, m: Do): ..."}, "is no instance"),
        ({"methods": "", "head": '@saga(by="job_id")\nclass Job:'}, "cannot be stored"),
        ({"methods": "", "head": '@saga(by="")\nclass Job(Struct):'}, "name of a member"),
    ],
)
def test_a_mistake_stops_the_service(service, options, mistake):
    with pytest.raises(ConfigurationException, match=mistake):
        job(service, **options).client()


@pytest.mark.parametrize(
    ("method", "error", "text"),
    [
        ("return Timeout(Stray(), delay=HOUR)", BusException, "none of its `handle` methods takes"),
        ("return Timeout(m)", InvalidMessageException, "needs one time"),
        ("return Timeout(m, delay=5)", InvalidMessageException, "must be timedeltas"),
        ("return Job('j'), Job('j')", BusException, "one Job at most"),
        ("self.n = 'text'", InvalidMessageException, "Not a valid Job"),
    ],
)
def test_a_bad_result_fails_the_message(service, method, error, text):
    made = job(service, f"def handle(self, m: Do):\n    {method}")
    scenario, code = Scenario(made.config), module_of(made)
    with pytest.raises(error, match=text):
        scenario.given_saga(code.Job("j")).when(code.Do("a"))


@pytest.mark.parametrize("head", ["class Job(Struct):", "@dataclass\nclass Job:", "class Job(pydantic.BaseModel):"])
def test_steps_middleware_and_services_serve_each_method(service, head):
    methods = """
        @staticmethod
        def validate(message: Go) -> ProblemDetails | None:
            return ProblemDetails(status=409) if message.job_id == "bad" else None

        def load(self, message: Do) -> Stray:
            return Stray(f"loaded at {self.n}")

        async def handle(self, message: Do, loaded: Stray, seen: Seen) -> None:
            self.n += 1
            seen.append(loaded.text)

        def late(self, message: Do, seen: Seen) -> None:
            seen.append("late")

        def after(self, seen: Seen) -> None:
            self.n += 10

        def after_commit(self, seen: Seen) -> None:
            seen.append(self.n)

        def finally_(self, seen: Seen) -> None:
            seen.append("finally")
    """
    rest = """
class Seen(list): ...
seen = Seen()

class Around:
    def before(self, seen: Seen) -> None:
        seen.append("before")

def configure(options: Options):
    options.provide(Seen, lambda: seen)
    options.middleware(Around)
"""
    made = job(service, methods.replace(": Seen", ": 'Seen'"), head=f'@saga(by="job_id")\n{head}', after=rest)
    assert warnings_of(made) == []
    scenario, code = Scenario(made.config), module_of(made)

    def seen():
        found, code.seen[:] = [*code.seen], []
        return found

    scenario.when(code.Go("bad")).then_rejected(409).then_saga()
    assert seen() == ["before"]
    scenario.when(code.Go("j")).then_saga(code.Job(job_id="j", n=10))
    assert seen() == ["before", 10, "finally"]
    scenario.given_saga(code.Job(job_id="j", n=1)).when(code.Do("a")).then_saga(code.Job(job_id="j", n=12))
    assert seen() == ["before", "loaded at 1", 12, "finally"]
    assert scenario.when(code.Go("j")).stopped and seen() == []
    scenario.given_saga(code.Job(job_id="j"), completed=True).when(code.Do("a"))
    assert seen() == ["before", "late", 10, "finally"]


def test_a_starter_may_choose_the_id_or_decline_and_never_takes_its_parents(service):
    methods = """
        @classmethod
        def start_named(cls, m: Stray, session: Session, envelope: Envelope) -> tuple[Self, Do, Timeout] | None:
            session.send(Do("first"))
            return (cls(m.text), Do("second"), Timeout(Go("x"), delay=HOUR)) if m.text else None

        def handle(self, m: Go) -> None: ...
    """
    made = job(service, methods, after="def handle(m: Do): ...")
    scenario, code = Scenario(made.config), module_of(made)
    scenario.given_saga(code.Job("parent"))

    scenario.when(code.Stray("child")).then_saga(code.Job("child")).then_scheduled(code.Go("x"))
    units = scenario._bus.pipeline.store.storage.units
    assert [message.envelope.headers["saga-id"] for message in units[-1].messages] == ["child"] * 3
    scenario.when(code.Stray("")).then_saga()
    assert scenario.when(code.Stray("parent")).then_saga().then_sent().then_scheduled().stopped


def test_a_saga_that_ends_as_it_starts_is_stored_with_no_timeout(service):
    starts = STARTS.replace("-> Self", "").replace("_id)", "_id), Timeout(Do('a'), delay=HOUR), Completed()")
    made = job(service, "def handle(self, m: Do): ...", starts=starts)
    scenario, code = Scenario(made.config), module_of(made)

    outcome = scenario.when(code.Go("j")).then_saga(code.Job("j")).then_completed().then_scheduled()
    early = scenario.when(code.Do("a"), headers={"saga-id": "j"}).then_rejected(404)
    for wrong in (outcome.then_saga, lambda: outcome.then_scheduled(1), early.then_completed):
        with pytest.raises(AssertionError, match="Expected"):
            wrong()


def test_a_forwarded_event_with_no_member_goes_by_its_stream(service):
    made = job(service, "def handle(self, m: Event[Opened]) -> None:\n    self.n = m.version")
    scenario, code = Scenario(made.config), module_of(made)
    place = {"event-stream-id": "k", "event-version": "4", "event-timestamp": "2030-01-01T00:00:00Z"}
    scenario.given_saga(code.Job("j")).given_saga(code.Job("k"))

    scenario.when(code.Opened(5), headers=place).then_saga(code.Job("k", 4))


def test_a_scenario_tells_a_saga_from_a_document(service):
    made = job(service, "")
    scenario, code = Scenario(made.config), module_of(made)
    with pytest.raises(TypeError, match=r"Give it to given_saga\(\)"):
        scenario.given_documents(code.Job("j"))
    with pytest.raises(TypeError, match="an instance of a @saga class"):
        scenario.given_saga(code.Go("j"))
