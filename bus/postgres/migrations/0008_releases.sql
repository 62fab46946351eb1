-- needs code: 4

-- The messages and events that each release of each service knows.
CREATE TABLE releases (
    digest text PRIMARY KEY,
    service text NOT NULL,
    declared text NOT NULL,
    declared_at timestamptz NOT NULL DEFAULT now(),
    worked_at timestamptz -- When a worker of it was last seen. NULL for one that only clients have run.
);
