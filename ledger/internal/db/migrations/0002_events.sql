-- Usage events and their rollups.

-- One row. Raw events before closed_until take no more changes, and are archived or about to be.
CREATE TABLE installation (
  id           text NOT NULL,
  closed_until timestamptz NOT NULL
);
INSERT INTO installation VALUES (gen_random_uuid(), 'epoch');
CALL seclude('installation');
CREATE POLICY tenant ON installation FOR SELECT USING ((SELECT current_tenant()) IS NOT NULL);

CREATE TABLE signing_keys (
  tenant     text COLLATE "C" NOT NULL REFERENCES tenants,
  id         text COLLATE "C" NOT NULL,
  public_key bytea NOT NULL,
  revoked    boolean NOT NULL DEFAULT false,
  created_at timestamptz NOT NULL,
  PRIMARY KEY (tenant, id)
);
CALL isolate('signing_keys');

-- The latest event of each job, in a partition for each UTC day. The large
-- tables have no foreign key, which would cost a lookup a row.
CREATE TABLE events (
  tenant         text COLLATE "C" NOT NULL,
  correlation_id text COLLATE "C" NOT NULL,
  at             timestamptz NOT NULL,
  day            date NOT NULL, -- in the tenant's zone when the event arrived
  received_at    timestamptz NOT NULL,
  started_at     timestamptz NOT NULL,
  ended_at       timestamptz,
  flagged        boolean NOT NULL,
  status         text NOT NULL,
  agent_id       text COLLATE "C" NOT NULL,
  agent_type     text COLLATE "C" NOT NULL,
  node_id        text COLLATE "C" NOT NULL,
  scope          text NOT NULL,
  model          text NOT NULL,
  meters         jsonb NOT NULL,
  charged        jsonb NOT NULL, -- what went to the counters, which a replacement takes back
  event          text NOT NULL,  -- as signed
  PRIMARY KEY (tenant, started_at, correlation_id, at)
) PARTITION BY RANGE (at);
CALL isolate('events');

-- Where each job's event lies: no index can be unique across partitions.
CREATE TABLE event_ids (
  tenant         text COLLATE "C" NOT NULL,
  correlation_id text COLLATE "C" NOT NULL,
  at             timestamptz NOT NULL,
  started_at     timestamptz NOT NULL,
  PRIMARY KEY (tenant, correlation_id)
);
CALL isolate('event_ids');

-- What stored events have yet to do to the counters.
CREATE TABLE charges (
  tenant  text COLLATE "C" NOT NULL,
  turn    bigint GENERATED ALWAYS AS IDENTITY,
  id      uuid NOT NULL DEFAULT gen_random_uuid(),
  domain  text NOT NULL,
  reports jsonb NOT NULL,
  PRIMARY KEY (tenant, turn)
);
CALL isolate('charges');

-- Meters are objects of numbers. They add up, except for the peak of memory.
CREATE FUNCTION merge_meters(a jsonb, b jsonb) RETURNS jsonb IMMUTABLE STRICT PARALLEL SAFE LANGUAGE plpgsql AS $$
BEGIN
  RETURN a || coalesce((
    SELECT jsonb_object_agg(key, CASE key
      WHEN 'ram_mb_peak' THEN greatest((a -> key)::numeric, value::numeric)
      ELSE coalesce((a -> key)::numeric, 0) + value::numeric END)
    FROM jsonb_each(b)), '{}');
END $$;
CREATE AGGREGATE merge_meters(jsonb) (SFUNC = merge_meters, STYPE = jsonb);

CREATE TABLE rollups (
  tenant     text COLLATE "C" NOT NULL,
  period     text COLLATE "C" NOT NULL CHECK (period IN ('hourly', 'daily')),
  start      timestamptz NOT NULL, -- for a day, its date at midnight UTC
  node_id    text COLLATE "C" NOT NULL,
  agent_type text COLLATE "C" NOT NULL,
  meters     jsonb NOT NULL,
  jobs       bigint NOT NULL,
  succeeded  bigint NOT NULL,
  failed     bigint NOT NULL,
  PRIMARY KEY (tenant, period, start, node_id, agent_type)
) WITH (fillfactor = 80);
CALL isolate('rollups');

-- A tenant's whole days: our own, with an empty source, and those that others synced to us.
CREATE TABLE days (
  tenant       text COLLATE "C" NOT NULL,
  day          date NOT NULL,
  source       text COLLATE "C" NOT NULL DEFAULT '',
  meters       jsonb NOT NULL,
  jobs         bigint NOT NULL,
  succeeded    bigint NOT NULL,
  failed       bigint NOT NULL,
  seats        integer NOT NULL DEFAULT 0,
  nodes        integer NOT NULL DEFAULT 0,
  peak_jobs    integer NOT NULL DEFAULT 0,
  -- From the clock, so that it also grows after a backup is restored.
  revision     bigint NOT NULL DEFAULT extract(epoch FROM clock_timestamp()) * 1000000,
  stale        boolean NOT NULL DEFAULT true,  -- seats, nodes and peak_jobs must be counted again
  stale_memory boolean NOT NULL DEFAULT false, -- the event that set a ram_mb_peak may have gone
  settle_after timestamptz NOT NULL DEFAULT 'epoch',
  synced       boolean NOT NULL DEFAULT false,
  PRIMARY KEY (tenant, day, source)
) WITH (fillfactor = 80);
CREATE INDEX ON days (tenant) WHERE stale;
CREATE INDEX ON days (tenant, day) WHERE NOT synced;
CALL isolate('days');

-- Who was active on a day. Heartbeats are not stored, so only a flag is left of them.
CREATE TABLE presence (
  tenant    text COLLATE "C" NOT NULL,
  day       date NOT NULL,
  kind      text COLLATE "C" NOT NULL CHECK (kind IN ('seat', 'node')),
  id        text COLLATE "C" NOT NULL,
  events    bigint NOT NULL,
  heartbeat boolean NOT NULL,
  PRIMARY KEY (tenant, day, kind, id)
) WITH (fillfactor = 80);
CALL isolate('presence');
