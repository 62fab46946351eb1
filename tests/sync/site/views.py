import os
import signal
from contextlib import suppress

from django.db import DatabaseError, connection, connections, transaction
from django.http import HttpResponse
from django.urls import path

from bus import BusException
from bus.sync import SyncBus
from tests.support.tallies import Notice
from tests.sync.site.models import Sale

bus = SyncBus.from_config(os.environ["SITE_BUS_CONFIG"])


def sell(name):
    Sale.objects.create(name=name)
    bus.send(Notice(name, os.getpid()), connection=connection)


def commit(request):
    sell("commit")
    return HttpResponse()


def fail(request):
    sell("fail")
    raise LookupError


def savepoint(request):
    with suppress(LookupError), transaction.atomic():
        sell("undone")
        raise LookupError
    sell("savepoint")
    return HttpResponse()


@transaction.non_atomic_requests
def autocommit(request):
    sell("autocommit")
    return HttpResponse()


def bound(request):
    with transaction.atomic("bound"):
        Sale.objects.using("bound").create(name="bound")
        bus.send(Notice("bound", os.getpid()), connection=connections["bound"])
    return HttpResponse()


def broken(request):
    with suppress(DatabaseError):
        Sale.objects.create(name=None)
    try:
        bus.send(Notice("broken", 0), connection=connection)
    except transaction.TransactionManagementError:
        return HttpResponse("refused")


def sqlite(request):
    try:
        bus.send(Notice("sqlite", 0), connection=connections["sqlite"])
    except BusException as error:
        return HttpResponse(str(error))


def die(request):
    transaction.on_commit(lambda: os.kill(os.getpid(), signal.SIGKILL))
    bus._call(lambda opened: opened._node.after_commit._loop.stop())  # Or it might win the race with the kill.
    sell("die")
    return HttpResponse()


urlpatterns = [path(view.__name__, view) for view in (commit, fail, savepoint, autocommit, bound, broken, sqlite, die)]
