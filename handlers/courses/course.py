from typing import Annotated, Self

from msgspec import Struct, field

from bus import Tag

# Bound to Course, so an event that a boundary appends lands on that course's stream.
CourseId = Annotated[str, Tag("course", aggregate="Course")]
StudentId = Annotated[str, Tag("student")]


class CourseOffered(Struct, frozen=True):
    course_id: CourseId
    seats: int


class StudentSubscribed(Struct, frozen=True):
    course_id: CourseId
    student_id: StudentId


class Course(Struct):
    seats: int
    students: list[str] = field(default_factory=list)

    @classmethod
    def create(cls, event: CourseOffered) -> Self:
        return cls(event.seats)

    def apply(self, event: StudentSubscribed) -> None:
        self.students.append(event.student_id)
