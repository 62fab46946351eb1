"""A service's sagas, as plain data for `bus describe` and the console."""

from msgspec import Struct

from bus.features.sagas.definition import Saga
from bus.model.declarations import names_of
from bus.planning.application import Application


class SagaDescription(Struct, frozen=True):
    name: str
    by: str
    started_by: list[str]
    handles: list[str]
    late: list[str]


def describe_sagas(application: Application) -> list[SagaDescription]:
    def taken(saga: Saga, role: str) -> list[str]:
        return [names_of(message)[0] for message in saga.messages(role)]

    return [
        SagaDescription(saga.name, saga.by, taken(saga, "start"), taken(saga, "handle"), taken(saga, "late"))
        for saga in application.each(Saga)
    ]


def saga_names(application: Application) -> list[str]:
    return [saga.name for saga in application.each(Saga)]
