"""For the tests that come between a worker and PostgreSQL."""

import httpx

from tests.support.waiting import eventually


def no_attempt_failed(*workers):
    return not any(worker.logged(event) for worker in workers for event in ("Retrying", "Scheduled a retry"))


def clear_text(proxy):
    url = proxy.url()
    return f"{url}{'&' if '?' in url else '?'}sslmode=disable"


async def readiness(worker, status, text):
    """Wait for this answer from the /readyz of a worker that has [ops]."""

    async def answers():
        response = await http.get(worker.logged("Serving health endpoints")[0]["url"] + "/readyz")
        assert (response.status_code, text in response.text) == (status, True), response.text
        return True

    async with httpx.AsyncClient(trust_env=False, timeout=20) as http:
        await eventually(answers)
