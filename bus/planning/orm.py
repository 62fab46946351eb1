"""SQLAlchemy's AsyncSession as a parameter. It is a per-message service that needs the unit's connection."""

import sys
from typing import Any

from bus.model.options import Provided
from bus.planning.binder import StepDraft, Supplier
from bus.planning.services import Provider
from bus.planning.signatures import BadParameter, Parameter
from bus.postgres.statements import Connection


def _engine() -> Any:
    from bus.postgres.orm.session import new_engine

    return new_engine()


def _session(engine: Any, connection: Connection) -> Any:
    from bus.postgres.orm.session import session_on

    return session_on(engine, connection)


ORM_SESSION = Provider("AsyncSession", Provided(_session, per_message=True))
ORM_SESSION.arguments = {"engine": Provider("engine", Provided(_engine, per_message=False)), "connection": Connection}


def wants_orm_session(parameter: Parameter) -> bool:
    """A parameter with a default keeps it, so that no service gets a transaction that it did not ask for."""
    module = sys.modules.get("sqlalchemy.ext.asyncio")  # Whoever names the class has imported it.
    return module is not None and parameter.parts.only is module.AsyncSession and not parameter.has_default


def _key_for(parameter: Parameter, step: StepDraft) -> Provider | None:
    orm = sys.modules.get("sqlalchemy.orm")
    if orm is not None and parameter.parts.only is orm.Session and not parameter.has_default:
        raise BadParameter(
            "which is SQLAlchemy's synchronous Session. Take its AsyncSession; or, for events and documents, "
            "import Session from bus."
        )
    if not wants_orm_session(parameter):
        return None
    if step.phase in ("after_commit", "finally_"):
        raise BadParameter("but the unit of work has ended by then. Move that work to `after`, or take the Bus.")
    step.providers.append(ORM_SESSION)
    return ORM_SESSION


ORM = Supplier(_key_for, pure=False)
"""Asked after the steps and the services, so that an AsyncSession of the user's own comes first."""
