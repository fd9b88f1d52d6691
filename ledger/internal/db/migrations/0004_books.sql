-- The books: what events were billed, tenants' cycles, and statements. Ledgers
-- that know only the first three migrations go on writing, so this only adds.

CREATE INDEX ON usage (at);
CREATE INDEX ON usage (tenant, at);
CREATE INDEX ON denials (at);

-- The part of each row of usage that named a model.
CREATE TABLE model_usage (
  LIKE usage,
  model text COLLATE "C" NOT NULL,
  PRIMARY KEY (tenant, at, limit_name, key_id, meter, domain, model)
) WITH (fillfactor = 80);
CREATE INDEX ON model_usage (at);
CALL isolate('model_usage');

-- Sum its rows: what is left under the empty model is the usage that named none.
CREATE VIEW usage_by_model WITH (security_invoker) AS
  SELECT *, ''::text COLLATE "C" AS model FROM usage
  UNION ALL SELECT * FROM model_usage
  UNION ALL SELECT tenant, at, domain, limit_name, meter, key_id, -valid, -overage, -limited, ''::text COLLATE "C" FROM model_usage;

-- A tenant whose cycle has changed has in "cycles" each rule with its start. The columns
-- timezone, cycle and cycle_anchor are the rule in force, and follow at turns_at.
ALTER TABLE tenants ADD cycles jsonb, ADD turns_at timestamptz;
CREATE INDEX ON tenants (turns_at) WHERE turns_at IS NOT NULL;

-- The closed cycles, and what each came to. Neither table's rows ever change.
CREATE TABLE statements (
  tenant    text COLLATE "C" NOT NULL REFERENCES tenants,
  starts_at timestamptz NOT NULL,
  ends_at   timestamptz NOT NULL,
  closed_at timestamptz NOT NULL,
  PRIMARY KEY (tenant, starts_at)
);
CALL seclude('statements');
CREATE POLICY tenant ON statements FOR SELECT USING (tenant = (SELECT current_tenant()));

CREATE TABLE statement_lines (
  LIKE model_usage, -- "at" is the statement's start
  late numeric NOT NULL,
  PRIMARY KEY (tenant, at, limit_name, key_id, meter, domain, model)
);
CALL seclude('statement_lines');
CREATE POLICY tenant ON statement_lines FOR SELECT USING (tenant = (SELECT current_tenant()));

-- What reached a row of usage after its cycle was closed. "at" is when it arrived.
CREATE TABLE late_usage (LIKE model_usage);
CREATE INDEX ON late_usage (tenant, at);
CALL seclude('late_usage');
CREATE POLICY tenant ON late_usage FOR SELECT USING (tenant = (SELECT current_tenant()));

-- The versions of events that a later one replaced, until the archive takes them.
CREATE TABLE superseded_events (LIKE events);
CREATE INDEX ON superseded_events (at);
CALL isolate('superseded_events');

-- What a job stands charged with. It holds only while posted_at is "at": an older ledger moves that alone.
ALTER TABLE event_ids ADD postings bytea, ADD posted_at timestamptz;

-- What events were billed in each window of a counter, or in each slice of a rolling one.
CREATE TABLE event_totals (
  counter    bytea NOT NULL, -- a hash of its name
  expires_at timestamptz NOT NULL,
  billed     numeric NOT NULL,
  PRIMARY KEY (counter, expires_at)
) WITH (fillfactor = 80);
CREATE INDEX ON event_totals (expires_at);
CALL seclude('event_totals');

-- The part of "used" that is in event_totals too.
ALTER TABLE counters ADD moved numeric NOT NULL DEFAULT 0;
CREATE INDEX ON counters USING hash (name);

-- What billed events have yet to do to the counters. An older ledger would bill a row of "charges" again.
CREATE TABLE moves (
  tenant text COLLATE "C" NOT NULL,
  turn   bigint GENERATED ALWAYS AS IDENTITY,
  id     uuid NOT NULL DEFAULT gen_random_uuid(),
  steps  jsonb NOT NULL,
  PRIMARY KEY (tenant, turn)
);
CALL isolate('moves');

-- The newest format of backlog rows that a ledger knew when it failed to read the row.
ALTER TABLE unread_rows ADD tried integer NOT NULL DEFAULT 1;
CREATE INDEX ON unread_rows (tried);

CREATE INDEX ON alerts (created_at);

-- An older ledger's event has no postings, and was not charged to a limit that is younger. NULL is older than all.
ALTER TABLE quotas ADD created_at timestamptz;
ALTER TABLE quotas ALTER created_at SET DEFAULT now();
ALTER TABLE budgets ADD created_at timestamptz;
ALTER TABLE budgets ALTER created_at SET DEFAULT now();

CALL seclude('additions');
