"""Watching which SQL a process runs."""

import re


def record_statements(database):
    """A list that gets, for each statement, the first table or routine that it names, and its rows."""
    ran, fetch_on = [], database.fetch_on

    async def recording(connection, sql, arguments, **options):
        rows = await fetch_on(connection, sql, arguments, **options)
        ran.append((found[1] if (found := re.search(r"\{schema\}\.(?!await_standby)(\w+)", sql)) else sql, rows))
        return rows

    database.fetch_on = recording
    return ran


def names(ran):
    return [name for name, _ in ran]
