"""The OpenAPI document, and whether the server keeps to it."""

import asyncio
import sys

from bus.http import asgi_app
from bus.http.server import serving
from tests.support import tabs
from tests.support.fixtures import calling

CONFORMING = ("status_code", "content_type", "response_headers", "response_schema")
CHECKS = ",".join(["not_a_server_error", *(f"{part}_conformance" for part in CONFORMING)])


async def test_the_document_describes_parameters_bodies_and_responses(service):
    async with calling(asgi_app(service([tabs.__name__]).client())) as web:
        paths = (await web.get("/openapi.json")).json()["paths"]

    charge = paths["/tabs/{tab_id}/charges"]["post"]
    assert [(p["name"], p["in"], p.get("required", False)) for p in charge["parameters"]] == [
        ("tab_id", "path", True),
        ("version", "query", False),
        ("Idempotency-Key", "header", False),
        ("If-Match", "header", False),
    ]
    assert charge["parameters"][0]["schema"] == {"type": "string", "format": "uuid"}
    assert charge["requestBody"]["content"]["application/json"]["schema"]["required"] == ["amount"]
    assert charge["responses"]["200"]["content"]["application/json"]["schema"] == {"$ref": "#/components/schemas/Tab"}
    assert "Location" in paths["/tabs"]["post"]["responses"]["201"]["headers"]
    assert paths["/tabs/{tabId}"]["get"]["description"] == "The tab as it stands."


async def test_schemathesis_finds_no_departure_from_the_document(service, tmp_path, db, monkeypatch):
    monkeypatch.setenv("STAFF_TOKENS", "ada=token")
    async with service([tabs.__name__, "handlers"]).client() as bus, serving(asgi_app(bus), "127.0.0.1", 0) as port:
        # A tab that exists, so that the generated requests get further than 404.
        tab = (await bus.invoke(tabs.OpenTab("t1"))).value
        (tmp_path / "schemathesis.toml").write_text(
            f'[parameters]\n"path.id" = "{tab}"\n"path.tabId" = "{tab}"\n'
            '[[operations]]\ninclude-path = "/v2/tabs/{id}/charge"\nparameters = { "header.If-Match" = "*" }\n'
        )
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "schemathesis.cli", "run", f"http://127.0.0.1:{port}/openapi.json"),
            *("--checks", CHECKS, "--phases", "fuzzing", "--seed", "1", "--max-examples", "5"),
            *("--generation-database", "none", "--suppress-health-check", "all", "--no-color"),
            *("--header", "Authorization: Bearer token"),
            cwd=tmp_path,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        try:
            output = (await process.communicate())[0].decode()
        finally:
            if process.returncode is None:
                process.kill()

    assert process.returncode == 0, output
    assert await db.fetchval("SELECT count(*) FROM events WHERE type = 'Charged'") > 0, output
