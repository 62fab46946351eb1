"""The user's own table. It adds each amount, so that a statement which is lost or run twice shows in the total."""

TABLE = "public.tallies"
CREATE = f"CREATE TABLE {TABLE} (id text PRIMARY KEY, balance bigint NOT NULL)"
ADD = f"INSERT INTO {TABLE} AS t VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET balance = t.balance + $2"
