"""The PostgreSQL server that is used in development, when none is configured."""
