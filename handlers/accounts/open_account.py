from msgspec import Struct

from bus import StartStream
from handlers.accounts.account import Account, AccountOpened


class OpenAccount(Struct):
    account_id: str
    owner: str


def handle(command: OpenAccount) -> StartStream:
    return StartStream(Account, command.account_id, AccountOpened(command.owner))
