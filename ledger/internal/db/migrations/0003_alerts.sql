-- Alerts, suggestions and licences.

-- Tenants whose counters have moved, or who were refused something, and have yet to be looked at.
CREATE TABLE checks (
  id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  tenant  text COLLATE "C" NOT NULL,
  domain  text NOT NULL,
  at      timestamptz NOT NULL,
  denied  text NOT NULL, -- a limit, or empty
  feature text NOT NULL
);
CALL isolate('checks');

-- Each threshold that has alerted, and until when that stands.
CREATE TABLE alert_marks (
  tenant     text COLLATE "C" NOT NULL,
  threshold  text COLLATE "C" NOT NULL,
  expires_at timestamptz NOT NULL,
  PRIMARY KEY (tenant, threshold)
);
CALL seclude('alert_marks');

CREATE TABLE alerts (
  id           text COLLATE "C" PRIMARY KEY, -- sorts by time
  tenant       text COLLATE "C" NOT NULL REFERENCES tenants,
  severity     text NOT NULL,
  code         text NOT NULL,
  message      text NOT NULL,
  context      jsonb NOT NULL,
  acknowledged boolean NOT NULL DEFAULT false,
  created_at   timestamptz NOT NULL,
  attempts     integer NOT NULL DEFAULT 0,
  deliver_at   timestamptz DEFAULT now() -- NULL once the webhook has it, or is given up on
);
CREATE INDEX ON alerts (tenant, id);
CREATE INDEX ON alerts (deliver_at) WHERE deliver_at IS NOT NULL;
CALL isolate('alerts');

CREATE TABLE suggestions (
  id          text COLLATE "C" PRIMARY KEY, -- sorts by time
  tenant      text COLLATE "C" NOT NULL REFERENCES tenants,
  kind        text NOT NULL,
  subject     text NOT NULL, -- what makes two of a kind the same advice
  from_plan   text,          -- the advice stands while the tenant has this plan; NULL for any
  target_plan text NOT NULL,
  rationale   text NOT NULL,
  diffs       jsonb NOT NULL,
  state       text NOT NULL DEFAULT 'open',
  created_at  timestamptz NOT NULL,
  decided_at  timestamptz
);
CREATE INDEX ON suggestions (tenant, id);
CREATE UNIQUE INDEX ON suggestions (tenant, kind, subject) WHERE state = 'open';
CALL isolate('suggestions');

CREATE TABLE licenses (
  org          text COLLATE "C" PRIMARY KEY REFERENCES orgs,
  id           text NOT NULL,
  jwt          text NOT NULL,
  plan         text NOT NULL,
  issued_at    timestamptz NOT NULL,
  not_before   timestamptz NOT NULL,
  expires_at   timestamptz NOT NULL,
  seats        integer NOT NULL,
  nodes        integer NOT NULL,
  features     text[] NOT NULL,
  -- As of the last review.
  active_seats integer NOT NULL DEFAULT 0,
  active_nodes integer NOT NULL DEFAULT 0,
  hard         boolean NOT NULL DEFAULT false,
  expired      boolean NOT NULL DEFAULT false
);
CALL seclude('licenses');
CREATE POLICY tenant ON licenses FOR SELECT USING (org = (SELECT org FROM tenants WHERE id = current_tenant()));

-- Agents and nodes. A licence has room for those with the earliest turns.
CREATE SEQUENCE member_turns;
CREATE TABLE members (
  tenant    text COLLATE "C" NOT NULL,
  kind      text COLLATE "C" NOT NULL CHECK (kind IN ('seat', 'node')),
  id        text COLLATE "C" NOT NULL,
  turn      bigint NOT NULL,
  last_seen timestamptz NOT NULL,
  PRIMARY KEY (tenant, kind, id)
) WITH (fillfactor = 80);
CALL isolate('members');

-- Whom a licence has room for. There is a row only while that cap is full.
CREATE TABLE admissions (
  tenant text COLLATE "C" NOT NULL REFERENCES tenants,
  kind   text COLLATE "C" NOT NULL,
  ids    text[] NOT NULL,
  PRIMARY KEY (tenant, kind)
);
CALL seclude('admissions');
CREATE POLICY tenant ON admissions FOR SELECT USING (tenant = (SELECT current_tenant()));
