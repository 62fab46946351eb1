"""What `bus check` asks of the server's settings and of the role's grants."""

import re

from bus.postgres.database import Database
from bus.postgres.schema import migrations

_WITHHELD = {
    "events": "UPDATE DELETE",
    "event_tags": "UPDATE DELETE",
    "event_log": "UPDATE DELETE",
    "streams": "DELETE",
}
"""As in docs/security.md."""
_SEQUENCES = ("event_numbers", "outbox_ids")


async def durability_warnings(database: Database) -> list[str]:
    """The settings as this role gets them, be it from the server, the role or the URL."""
    [(fsync, commit, standbys)] = await database.fetch(
        """SELECT current_setting('fsync'), current_setting('synchronous_commit'),
            current_setting('synchronous_standby_names')"""
    )
    warnings = [
        f"{name} is off, so a crash can lose work that was acknowledged. Turn it on."
        for name, value in (("fsync", fsync), ("synchronous_commit", commit))
        if value == "off"
    ]
    if commit == "local" and standbys:
        warnings.append("synchronous_commit is local, so a failover can lose work that was acknowledged. Set it to on.")
    return warnings


async def grant_warnings(database: Database) -> list[str]:
    """A warning and no error, since the check may be run by a role that is meant only to read."""
    script = "".join(migration.sql for migration in migrations())
    needed = [(sequence, "USAGE") for sequence in _SEQUENCES] + [
        (table, right)
        for table in re.findall(r"^CREATE (?:UNLOGGED )?TABLE (\w+)", script, re.MULTILINE)
        for right in ("SELECT", "INSERT", "UPDATE", "DELETE")
        if right not in _WITHHELD.get(table, "")
    ]
    sql = """SELECT privilege || ' on ' || name
        FROM unnest($2::text[], $3::text[]) WITH ORDINALITY AS needed (name, privilege, place),
            to_regclass(quote_ident($1) || '.' || name) AS relation
        WHERE NOT CASE privilege WHEN 'USAGE' THEN has_sequence_privilege(relation, 'USAGE, UPDATE')
            ELSE has_table_privilege(relation, privilege) END
        ORDER BY place"""
    if not (lacking := await database.column(sql, database.schema, *zip(*needed, strict=True))):
        return []
    named = ", ".join(lacking[:3]) + (f" and {len(lacking) - 3} more" if len(lacking) > 3 else "")
    return [f"This role lacks {named}, which a worker needs. Grant what docs/security.md lists."]
