-- Accounts, and usage from decisions.

-- Each transaction says whom it works for. One that does not sees no rows.
CREATE FUNCTION current_tenant() RETURNS text STABLE PARALLEL SAFE LANGUAGE sql
  RETURN nullif(current_setting('quotaweir.tenant', true), '');
CREATE FUNCTION is_system() RETURNS boolean STABLE PARALLEL SAFE LANGUAGE sql
  RETURN coalesce(current_setting('quotaweir.system', true) = 'on', false);

-- Every table, and every partition, goes through one of the next two procedures.

-- seclude hides a table from all but system transactions.
CREATE PROCEDURE seclude(name regclass) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', name);
  EXECUTE format('CREATE POLICY system ON %s USING ((SELECT is_system()))', name);
END $$;

-- isolate also lets a tenant reach the rows that name it in the column "tenant".
CREATE PROCEDURE isolate(name regclass) LANGUAGE plpgsql AS $$
BEGIN
  CALL seclude(name);
  EXECUTE format('CREATE POLICY tenant ON %s USING (tenant = (SELECT current_tenant()))', name);
END $$;

CALL seclude('migrations');

CREATE TABLE orgs (
  id         text COLLATE "C" PRIMARY KEY,
  name       text NOT NULL,
  created_at timestamptz NOT NULL
);

CREATE TABLE tenants (
  id           text COLLATE "C" PRIMARY KEY,
  org          text COLLATE "C" REFERENCES orgs,
  name         text NOT NULL,
  plan         text NOT NULL,
  plan_values  jsonb NOT NULL, -- overrides, as decimal text by name
  timezone     text NOT NULL,
  cycle        text NOT NULL CHECK (cycle IN ('month', 'week')),
  cycle_anchor date NOT NULL,
  created_at   timestamptz NOT NULL
);
CREATE INDEX ON tenants (org, id);

-- A tenant reads its own account and cannot change it.
CALL seclude('tenants');
CREATE POLICY tenant ON tenants FOR SELECT USING (id = (SELECT current_tenant()));
CALL seclude('orgs');
CREATE POLICY tenant ON orgs FOR SELECT USING (id = (SELECT org FROM tenants WHERE id = current_tenant()));

CREATE TABLE access_keys (
  tenant              text COLLATE "C" NOT NULL REFERENCES tenants,
  id                  text COLLATE "C" NOT NULL,
  name                text NOT NULL,
  hash                bytea NOT NULL UNIQUE,
  hint                text NOT NULL,
  previous_hash       bytea UNIQUE, -- the secret before the last rotation
  previous_expires_at timestamptz,
  origins             text[] NOT NULL,
  require_origin      boolean NOT NULL,
  services            text[] NOT NULL,
  expires_at          timestamptz,
  disabled            boolean NOT NULL DEFAULT false,
  is_default          boolean NOT NULL DEFAULT false,
  created_at          timestamptz NOT NULL,
  PRIMARY KEY (tenant, id)
);
CREATE UNIQUE INDEX ON access_keys (tenant) WHERE is_default;
CALL isolate('access_keys');

CREATE TABLE tokens (
  id                  text COLLATE "C" PRIMARY KEY,
  tenant              text COLLATE "C" NOT NULL REFERENCES tenants,
  name                text NOT NULL,
  hash                bytea NOT NULL UNIQUE,
  hint                text NOT NULL,
  previous_hash       bytea UNIQUE,
  previous_expires_at timestamptz,
  scopes              text[] NOT NULL,
  expires_at          timestamptz,
  revoked             boolean NOT NULL DEFAULT false,
  created_at          timestamptz NOT NULL
);
CREATE INDEX ON tokens (tenant, id);
CALL isolate('tokens');

CREATE TABLE quotas (
  tenant         text COLLATE "C" NOT NULL REFERENCES tenants,
  name           text COLLATE "C" NOT NULL,
  meter          text NOT NULL,
  period         text NOT NULL,
  hard_limit     numeric NOT NULL,
  soft_threshold numeric NOT NULL, -- below 1 a share of hard_limit, else an amount; 0 for none
  PRIMARY KEY (tenant, name)
);
CALL seclude('quotas');
CREATE POLICY tenant ON quotas FOR SELECT USING (tenant = (SELECT current_tenant()));

CREATE TABLE budgets (
  tenant               text COLLATE "C" NOT NULL REFERENCES tenants,
  name                 text COLLATE "C" NOT NULL,
  scope                text NOT NULL,
  meter                text NOT NULL,
  period               text NOT NULL,
  limit_units          numeric NOT NULL,
  action               text NOT NULL,
  fallback_model       text NOT NULL,
  throttle_rate        numeric NOT NULL, -- requests in each throttle_per; 0 for no such bound
  throttle_per         text NOT NULL,
  throttle_concurrency integer NOT NULL,
  locked               boolean NOT NULL, -- set with the admin token
  PRIMARY KEY (tenant, name)
);
CALL isolate('budgets');

-- What the store has yet to learn: an access key's secret, or with no hash the tenant.
CREATE TABLE outbox (
  id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  tenant text COLLATE "C" NOT NULL,
  hash   bytea
);
CALL isolate('outbox');

-- Random values that the ledger also left in the store, to notice when that loses data.
CREATE TABLE stamps (
  name  text PRIMARY KEY,
  value text NOT NULL,
  turn  bigint GENERATED ALWAYS AS IDENTITY
);
CALL seclude('stamps');

-- In the next three tables, "at" is the start of the hour, or of the limit's window if that is later.
-- A trusted caller may name a tenant that has no account, so they have no foreign key.
CREATE TABLE usage (
  tenant     text COLLATE "C" NOT NULL,
  at         timestamptz NOT NULL,
  domain     text COLLATE "C" NOT NULL, -- empty for a tenant's own limit
  limit_name text COLLATE "C" NOT NULL,
  meter      text COLLATE "C" NOT NULL,
  key_id     text COLLATE "C" NOT NULL,
  valid      numeric NOT NULL,
  overage    numeric NOT NULL,
  limited    numeric NOT NULL,
  PRIMARY KEY (tenant, limit_name, at, key_id, meter, domain)
) WITH (fillfactor = 80);
CALL isolate('usage');

CREATE TABLE denials (
  tenant     text COLLATE "C" NOT NULL,
  at         timestamptz NOT NULL,
  domain     text COLLATE "C" NOT NULL,
  limit_name text COLLATE "C" NOT NULL,
  requests   numeric NOT NULL,
  PRIMARY KEY (tenant, at, limit_name, domain)
);
CREATE INDEX ON denials USING brin (at);
CALL isolate('denials');

CREATE TABLE feature_refusals (
  tenant   text COLLATE "C" NOT NULL,
  at       timestamptz NOT NULL,
  feature  text COLLATE "C" NOT NULL,
  requests numeric NOT NULL,
  PRIMARY KEY (tenant, at, feature)
);
CALL isolate('feature_refusals');

-- What each recorded counter must be given back if the store loses it.
CREATE TABLE counters (
  id         bytea PRIMARY KEY, -- a hash of shard, name and expires_at
  shard      integer NOT NULL,
  name       bytea NOT NULL,
  kind       integer NOT NULL,
  expires_at timestamptz NOT NULL,
  used       numeric NOT NULL
) WITH (fillfactor = 80);
CREATE INDEX ON counters (expires_at);
CALL seclude('counters');

-- The backlog batches that are counted.
CREATE TABLE batches (
  id           text COLLATE "C" PRIMARY KEY,
  committed_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON batches (committed_at);
CALL seclude('batches');

-- Backlog rows in a format that the ledger did not know, kept as they came.
CREATE TABLE unread_rows (
  batch  text NOT NULL,
  name   bytea NOT NULL,
  within numeric NOT NULL,
  past   numeric NOT NULL
);
CALL seclude('unread_rows');
