"""Everything that speaks to PostgreSQL. The statements are in sql/ and the schema in migrations/."""
