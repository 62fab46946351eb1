"""`make demo`, on the embedded default and through RabbitMQ."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.service import ROOT


@pytest.mark.parametrize("queues", ["PostgreSQL", "RabbitMQ"])
def test_the_demo_shows_events_a_duplicate_a_conflict_and_an_outgoing_message(
    queues, tmp_path, rabbitmq_url, queue_name
):
    for folder in ("demo", "handlers"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns(".bus", "__pycache__"))
    config = tmp_path / "demo" / "config.toml"
    config.write_text(
        config.read_text().replace("demo.commands", queue_name("in")).replace("demo.notifications", queue_name("out"))
    )
    env = os.environ | {"PYTHONPATH": str(ROOT), "BUS_RABBITMQ_URL": rabbitmq_url if queues == "RabbitMQ" else ""}

    run = subprocess.run([sys.executable, "-m", "demo"], cwd=tmp_path, env=env, capture_output=True, text=True)

    assert run.returncode == 0, run.stderr
    for shown in (
        f"queues in {queues}",
        "5  OrderShipped()",
        f"on {queue_name('out')}: NotifyCustomer(",
        "Ignored a duplicate",
        "Retrying after ConcurrencyException",
        "2  Deposited(amount=100)\n     3  Deposited(amount=5)\n     4  Deposited(amount=20)\n\n",
    ):
        assert shown in run.stdout
