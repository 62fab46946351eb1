"""SQLAlchemy on a transaction of the bus. session.py is imported only once a step takes an AsyncSession."""
