"""The private servers, and the schemas, queues and processes that a trial uses on them."""

import contextlib
import itertools
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from functools import cached_property
from pathlib import Path

import pika
import psutil
import psycopg

from benchmarks import history
from tests.support.servers_postgres import PostgresServer
from tests.support.servers_rabbitmq import RabbitServer
from tests.support.service import ROOT, Service


class WrongResult(Exception):
    """A contender did not do the job, so its time means nothing."""


def require(condition, problem):
    if not condition:
        raise WrongResult(problem)


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        require(time.monotonic() < deadline, f"Waited {seconds} s for {what}")
        time.sleep(0.02)


class Rig(contextlib.ExitStack):
    """Each server starts when first needed, with its default settings."""

    def __init__(self, scale, profile=None, shared_buffers=None):
        super().__init__()
        self.scale = scale
        self.profile = profile
        self.stores = {}
        self._settings = {"shared_buffers": shared_buffers} if shared_buffers else {}
        self._numbers = itertools.count()
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bus-bench-")))

    def scaled(self, count, least):
        return max(least, round(count * self.scale))

    @cached_property
    def postgres(self):
        return self.enter_context(PostgresServer(self._settings))

    @cached_property
    def rabbitmq(self):
        return self.enter_context(RabbitServer())

    @cached_property
    def db(self):
        db = self.enter_context(psycopg.connect(self.postgres.url, autocommit=True))
        for setting in ("fsync", "synchronous_commit"):
            require(db.execute(f"SHOW {setting}").fetchone() == ("on",), f"PostgreSQL has {setting} off")
        return db

    @cached_property
    def channel(self):
        parameters = pika.URLParameters(f"{self.rabbitmq.url}?heartbeat=0")
        return self.enter_context(pika.BlockingConnection(parameters)).channel()

    def value(self, query, *arguments):
        return self.db.execute(query, arguments or None).fetchone()[0]

    def new_name(self):
        return f"bench_{next(self._numbers)}"

    @contextlib.contextmanager
    def schema(self):
        """A name. It is dropped afterwards, so that no trial pays for vacuuming another's tables."""
        name = self.new_name()
        yield name
        self.db.execute(f"DROP SCHEMA IF EXISTS {name} CASCADE")

    @contextlib.contextmanager
    def queue(self, kind="classic"):
        name = self.new_name()
        self.channel.queue_declare(name, durable=True, arguments={"x-queue-type": kind})
        yield name
        self.channel.queue_delete(name)

    def look_at(self, queue):
        """It has `message_count` and `consumer_count`."""
        return self.channel.queue_declare(queue, passive=True).method

    def publish(self, queue, number, body, channel=None):
        properties = pika.BasicProperties(
            content_type="application/json", delivery_mode=2, message_id=f"command-{number}", type="Deposit"
        )
        (channel or self.channel).basic_publish("", queue, json.dumps(body).encode(), properties)

    def config(self, schema, *handlers, service=None, **sections):
        folder = self._folder / self.new_name()
        folder.mkdir()
        sections["service"] = {"handlers": [f"benchmarks.services.{name}" for name in handlers], **(service or {})}
        sections["postgres"] = {"url": self.postgres.url, "schema": schema}
        return Service(folder, sections).config

    def checkout(self, commit):
        """A folder with that commit's code, or None if the clone lacks it."""
        folder = self._folder / commit
        return folder if folder.exists() or history.extract(commit, folder) else None

    @contextlib.contextmanager
    def process(self, module, *arguments, env=None, tree=ROOT):
        """A worker, which runs the code in `tree` and must stop cleanly at SIGTERM."""
        process = Process([module, *map(str, arguments)], self._folder / f"{self.new_name()}.log", env or {}, tree)
        try:
            yield process
            process.stop()
        except WrongResult as error:
            raise WrongResult(f"{error}\nThe log of {module} ends:\n{process.log.read_text()[-3000:]}") from None
        finally:
            process.popen.kill()
            process.popen.wait()

    def describe(self):
        servers = f"PostgreSQL {self.value('SHOW server_version').split()[0]}"
        if "rabbitmq" in vars(self):
            servers += f", RabbitMQ {self.rabbitmq.ctl('version').strip()}"
        return f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, {servers}"

    def postgres_cpu(self):
        """Seconds used by the server, including its processes that have ended."""
        postmaster = psutil.Process(self.postgres.pid)
        seconds = sum(postmaster.cpu_times()[:4])
        for child in postmaster.children():
            with contextlib.suppress(psutil.NoSuchProcess):
                seconds += sum(child.cpu_times()[:2])
        return seconds


class Process:
    def __init__(self, arguments, log, env, tree):
        self.log = log
        with log.open("wb") as output:
            self.popen = subprocess.Popen(
                [sys.executable, "-m", *arguments],
                env=os.environ | {"PYTHONPATH": str(tree)} | env,
                cwd=tree,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        self._process = psutil.Process(self.popen.pid)

    def cpu(self):
        return sum(self._process.cpu_times()[:2])

    def memory(self):
        return self._process.memory_info().rss

    def require_running(self):
        require(self.popen.poll() is None, f"The worker exited with {self.popen.returncode}")

    def stop(self):
        self.popen.send_signal(signal.SIGTERM)
        require(self.popen.wait(60) == 0, f"The worker exited with {self.popen.returncode}")
