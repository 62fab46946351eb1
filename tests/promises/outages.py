"""For the tests that come between a worker and PostgreSQL."""


def no_attempt_failed(*workers):
    return not any(worker.logged(event) for worker in workers for event in ("Retrying", "Scheduled a retry"))


def clear_text(proxy):
    url = proxy.url()
    return f"{url}{'&' if '?' in url else '?'}sslmode=disable"
