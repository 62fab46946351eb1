from msgspec import Struct

from bus import StartStream
from handlers.courses.course import Course, CourseId, CourseOffered


class OfferCourse(Struct):
    course_id: CourseId
    seats: int


def handle(command: OfferCourse) -> StartStream:
    return StartStream(Course, command.course_id, CourseOffered(command.course_id, command.seats))
