from tests.surface import RECORD, surface


async def test_nothing_public_is_removed_and_nothing_becomes_public_unrecorded(postgres_url, schema):
    recorded, present = set(RECORD.read_text().splitlines()), await surface(postgres_url, schema)
    assert sorted(recorded - present) == [], "Released, so it must keep working"
    assert sorted(present - recorded) == [], "Make it private, or record it for good with `python -m tests.surface`"
