"""(b) The `eventsourcing` library on PostgreSQL, with its aggregate cache on. It is synchronous."""

from urllib.parse import urlsplit

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event


class Account(Aggregate):
    def __init__(self):
        self.balance = 0

    @event("Deposited")
    def deposit(self, amount):
        self.balance += amount


class Bank(Application):
    @classmethod
    def connect(cls, postgres_url, schema, *, cache_size=10_000):
        url = urlsplit(postgres_url)
        settings = {
            "PERSISTENCE_MODULE": "eventsourcing.postgres",
            "POSTGRES_DBNAME": url.path[1:],
            "POSTGRES_HOST": url.hostname,
            "POSTGRES_PORT": str(url.port),
            "POSTGRES_USER": url.username,
            "POSTGRES_PASSWORD": "",
            "POSTGRES_SCHEMA": schema,
            "POSTGRES_POOL_SIZE": "16",
            "POSTGRES_ENABLE_DB_FUNCTIONS": "y",
        }
        return cls(settings | ({"AGGREGATE_CACHE_MAXSIZE": str(cache_size)} if cache_size else {}))

    def open_account(self):
        account = Account()
        self.save(account)
        return account.id

    def deposit(self, account_id, amount):
        account = self.repository.get(account_id)
        account.deposit(amount)
        self.save(account)
