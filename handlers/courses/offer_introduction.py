from datetime import datetime

from msgspec import Struct

from bus import recurring
from handlers.courses.offer_course import OfferCourse


@recurring("0 9 1 * *", zone="Europe/Berlin", missed="all")
class OfferIntroduction(Struct):
    """Each month has an introductory course."""

    due_at: datetime


def handle(tick: OfferIntroduction) -> OfferCourse:
    return OfferCourse(f"introduction-{tick.due_at:%Y-%m}", seats=20)
