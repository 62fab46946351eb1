"""A Django project under gunicorn."""

import socket
import subprocess
import sys

import httpx
import pytest

from tests.support.service import ROOT
from tests.support.waiting import eventually


@pytest.mark.parametrize("flags", [["--preload"], ["--threads=2"]], ids=["preload", "threads"])
async def test_messages_commit_with_the_request(rig, postgres_url, flags, monkeypatch):
    rig = rig()
    monkeypatch.setenv("SITE_POSTGRES_URL", postgres_url)
    monkeypatch.setenv("SITE_SCHEMA", rig.schema)
    monkeypatch.setenv("SITE_BUS_CONFIG", str(rig.service.config))
    rig.amqp.declare(rig.out)

    async def sent(*names):
        async def arrived():
            assert list(dict.fromkeys(name for _, name, _ in await rig.notices())) == list(names)
            return True

        await eventually(arrived, 60)
        assert {name for (name,) in await rig.fetch("SELECT name FROM sales")} == set(names)

    async with rig.service.client():
        await rig.fetch("CREATE TABLE sales (id serial, name text NOT NULL)")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "gunicorn", f"--bind=fd://{listener.fileno()}", "--timeout=120", *flags]
        command += ["--no-control-socket", "tests.sync.site.wsgi"]
        server = subprocess.Popen(command, cwd=ROOT, pass_fds=[listener.fileno()])
        try:
            async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{listener.getsockname()[1]}", timeout=120) as web:
                assert (await web.get("/fail")).status_code == 500
                await sent("start")
                assert (await web.get("/broken")).text == "refused"
                assert "leads to sqlite" in (await web.get("/sqlite")).text
                stored = ["commit", "savepoint", "autocommit", "bound"]
                assert [(await web.get(f"/{name}")).status_code for name in stored] == [200] * 4
                await sent("start", *stored)  # With no worker of the bus's.
                if "--preload" in flags:
                    assert {name for _, name, pid in await rig.notices() if pid == server.pid} == {"start"}
                    await rig.has(0, "outbox")  # A row is deleted a moment after its message has arrived.
                    with pytest.raises(httpx.TransportError):
                        await web.get("/die")
                    await rig.has(1, "outbox")
                    async with rig.service.worker():
                        await sent("start", *stored, "die")
        finally:
            server.terminate()
            assert server.wait(60) == 0
