import pytest

from bus.testing import Harness
from handlers.staff import Staff


async def test_only_a_listed_token_is_staff(bus_harness: Harness, monkeypatch: pytest.MonkeyPatch) -> None:
    async def who(authorization: str) -> object:
        return (await bus_harness.http().get("/me", headers={"authorization": authorization})).json().get("id")

    monkeypatch.delenv("STAFF_TOKENS", raising=False)
    assert await who("Bearer ") is None

    monkeypatch.setenv("STAFF_TOKENS", "ada=one, bo=two==, cy=")
    assert [await who(f"Bearer {token}") for token in ("one", "two==", "", "three")] == ["ada", "bo", None, None]
    assert (await bus_harness.http(Staff("cy")).get("/me")).json() == {"id": "cy"}
