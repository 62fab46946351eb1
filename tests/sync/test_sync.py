"""SyncBus: from threads, across a fork, and at exit."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from msgspec import Struct

from bus import BusException, NoRouteException, ProblemException, UnavailableException
from bus.sync import SyncBus
from handlers.accounts.account import Account
from handlers.accounts.deposit import Deposit
from handlers.accounts.open_account import OpenAccount
from handlers.orders.ship_order import NotifyCustomer
from tests.support.proxy import TcpProxy
from tests.support.service import ROOT

current = []


class Reenter(Struct):
    pass


def handle(message: Reenter) -> None:
    current[-1].send(message)


class Stray(Struct):
    pass


@pytest.fixture
def shop(service, rabbitmq_url, queue_name, amqp):
    amqp.declare(queue_name())
    # By name, which takes a thread pool to look up, and Python has stopped those by the time of `atexit`.
    rabbitmq = {"url": rabbitmq_url.replace("127.0.0.1", "localhost")}
    return service(["handlers"], rabbitmq=rabbitmq, route=[{"message": "NotifyCustomer", "queue": queue_name()}])


@pytest.fixture
def notices(amqp, queue_name):
    return lambda: sorted(body["text"] for _, body in amqp.received(queue_name()))


def run(shop, script):
    start = f"""
        import os, sys
        from bus.sync import SyncBus
        from handlers.orders.ship_order import NotifyCustomer
        bus = SyncBus.from_config({str(shop.config)!r})
    """
    done = subprocess.run(
        [sys.executable, "-W", "ignore::DeprecationWarning", "-c", textwrap.dedent(start) + textwrap.dedent(script)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert (done.returncode, [line for line in done.stderr.splitlines() if "Migrated" not in line]) == (0, [])


def test_many_threads_share_one(shop, notices):
    def work(number):
        bus.invoke(OpenAccount(f"a-{number}", "owner"))
        bus.publish(NotifyCustomer("owner", f"{number:02}"))
        return bus.invoke(Deposit(f"a-{number}", number + 1), Account).balance

    with SyncBus.from_config(shop.config) as bus, ThreadPoolExecutor(8) as threads:
        assert list(threads.map(work, range(24))) == list(range(1, 25))
        with pytest.raises(ProblemException):
            bus.invoke(Deposit("missing", 1))
        with pytest.raises(NoRouteException):
            bus.send(Stray())
        scheduled = bus.schedule(NotifyCustomer("owner", "never"), delay=timedelta(hours=1))
        assert [bus.cancel(scheduled), bus.cancel(scheduled)] == [True, False]
    assert notices() == [f"{number:02}" for number in range(24)]


def test_it_recovers_from_a_failed_start_and_refuses_to_wait_for_itself(service, postgres_url):
    with TcpProxy(postgres_url) as proxy:
        proxy.refuse()
        with SyncBus.from_config(service(postgres={"url": proxy.url()}).config) as bus:
            current.append(bus)
            with pytest.raises(UnavailableException):
                bus.send(Reenter())
            proxy.restore()
            with pytest.raises(BusException, match="would wait for ever"):
                bus.invoke(Reenter())


def test_a_script_finishes_relaying_at_exit(shop, notices):
    script = """
        import atexit, datetime
        bus.schedule(NotifyCustomer("c", "later"), delay=datetime.timedelta(hours=1))
        # Runs ahead of the bus's own exit hook, but after Python has stopped its thread pools.
        atexit.register(bus.send, NotifyCustomer("c", "last words"))
    """
    run(shop, script)
    assert notices() == ["last words"]


def test_children_of_a_fork_have_their_own_connections_and_spare_the_parents(shop, notices):
    script = """
        bus.send(NotifyCustomer("c", "parent before"))
        # Held as the bus's own connections are, but not replaced in silence if a child closes it.
        bus._background.own = bus._call(lambda opened: opened._node.database.connect())
        for name in ("busy", "idle"):
            if (child := os.fork()) == 0:
                if name == "busy":
                    bus.send(NotifyCustomer("c", "child"))
                sys.exit(0)
            assert os.waitpid(child, 0)[1] == 0
        assert bus._call(lambda _: bus._background.own.fetchval("SELECT 1")) == 1
        bus._call(lambda _: bus._background.own.close())
        bus.send(NotifyCustomer("c", "parent after"))
    """
    run(shop, script)
    assert notices() == ["child", "parent after", "parent before"]
