"""One rule about a course and one about a student, held together by a dynamic consistency boundary."""

from typing import Annotated

from msgspec import Struct, field

from bus import BoundaryModel, EventTagQuery, ProblemDetails
from handlers.courses.course import CourseId, CourseOffered, StudentId, StudentSubscribed

MAX_COURSES = 3


class SubscribeStudent(Struct):
    course_id: CourseId
    student_id: StudentId


class Enrolment(Struct):
    seats: int | None = None
    subscriptions: list[StudentSubscribed] = field(default_factory=list)

    def apply_offer(self, event: CourseOffered) -> None:
        self.seats = event.seats

    def apply_subscription(self, event: StudentSubscribed) -> None:
        self.subscriptions.append(event)


class SubscribeStudentHandler:
    def load(self, command: SubscribeStudent) -> EventTagQuery:
        return (
            EventTagQuery.for_tag("course", command.course_id)
            .of_types(CourseOffered, StudentSubscribed)
            .or_tag("student", command.student_id)
            .of_types(StudentSubscribed)
        )

    def validate(self, command: SubscribeStudent, enrolment: Enrolment) -> ProblemDetails | None:
        students = [s.student_id for s in enrolment.subscriptions if s.course_id == command.course_id]
        courses = [s.course_id for s in enrolment.subscriptions if s.student_id == command.student_id]
        if enrolment.seats is None:
            return ProblemDetails(detail="There is no such course", status=404)
        if command.student_id in students:
            return ProblemDetails(detail="The student has already subscribed", status=409)
        if len(students) >= enrolment.seats:
            return ProblemDetails(detail="The course is full", status=409)
        if len(courses) >= MAX_COURSES:
            return ProblemDetails(detail=f"A student may take {MAX_COURSES} courses", status=409)
        return None

    def handle(self, command: SubscribeStudent, enrolment: Annotated[Enrolment, BoundaryModel()]) -> StudentSubscribed:
        return StudentSubscribed(command.course_id, command.student_id)
