from datetime import timedelta

import pytest

from bus.testing import Harness, Scenario
from handlers.courses.course import CourseOffered, StudentSubscribed
from handlers.courses.offer_course import OfferCourse
from handlers.courses.subscribe_student import SubscribeStudent


@pytest.fixture
def school(bus_scenario: Scenario) -> Scenario:
    """Ada takes three courses, each of two seats, and Bo has the other seat in art."""
    for course in ("art", "law", "maths"):
        bus_scenario.given(course, CourseOffered(course, 2), StudentSubscribed(course, "ada"))
    return bus_scenario.given("art", StudentSubscribed("art", "bo")).given("music", CourseOffered("music", 2))


def test_a_course_is_offered(school: Scenario) -> None:
    school.when(OfferCourse("chess", 5)).then(CourseOffered("chess", 5))


def test_a_subscription_is_recorded_on_its_course(school: Scenario) -> None:
    assert school.when(SubscribeStudent("law", "bo")).streams == {"law": [StudentSubscribed("law", "bo")]}


@pytest.mark.parametrize(
    ("course", "student", "reason"),
    [
        ("chess", "bo", "no such course"),
        ("law", "ada", "already subscribed"),
        ("art", "cy", "is full"),
        ("music", "ada", "may take 3 courses"),
    ],
)
def test_a_subscription_is_refused(school: Scenario, course: str, student: str, reason: str) -> None:
    school.when(SubscribeStudent(course, student)).then_rejected(detail=reason)


async def test_each_month_has_an_introduction(bus_harness: Harness) -> None:
    await bus_harness.advance(timedelta(days=63))

    first, second, *_ = [each.course_id for each in bus_harness.sent if isinstance(each, OfferCourse)]
    assert first < second
    assert await bus_harness.events(second) == [CourseOffered(second, 20)]
