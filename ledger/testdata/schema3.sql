SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA quotaweir;
CREATE FUNCTION quotaweir.current_tenant() RETURNS text
    LANGUAGE sql STABLE PARALLEL SAFE
    RETURN NULLIF(current_setting('quotaweir.tenant'::text, true), ''::text);
CREATE FUNCTION quotaweir.is_system() RETURNS boolean
    LANGUAGE sql STABLE PARALLEL SAFE
    RETURN COALESCE((current_setting('quotaweir.system'::text, true) = 'on'::text), false);
CREATE PROCEDURE quotaweir.isolate(IN name regclass)
    LANGUAGE plpgsql
    AS $$
BEGIN
  CALL seclude(name);
  EXECUTE format('CREATE POLICY tenant ON %s USING (tenant = (SELECT current_tenant()))', name);
END $$;
CREATE FUNCTION quotaweir.merge_meters(a jsonb, b jsonb) RETURNS jsonb
    LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE
    AS $$
BEGIN
  RETURN a || coalesce((
    SELECT jsonb_object_agg(key, CASE key
      WHEN 'ram_mb_peak' THEN greatest((a -> key)::numeric, value::numeric)
      ELSE coalesce((a -> key)::numeric, 0) + value::numeric END)
    FROM jsonb_each(b)), '{}');
END $$;
CREATE PROCEDURE quotaweir.seclude(IN name regclass)
    LANGUAGE plpgsql
    AS $$
BEGIN
  EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', name);
  EXECUTE format('CREATE POLICY system ON %s USING ((SELECT is_system()))', name);
END $$;
CREATE AGGREGATE quotaweir.merge_meters(jsonb) (
    SFUNC = quotaweir.merge_meters,
    STYPE = jsonb
);
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE quotaweir.access_keys (
    tenant text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL,
    hash bytea NOT NULL,
    hint text NOT NULL,
    previous_hash bytea,
    previous_expires_at timestamp with time zone,
    origins text[] NOT NULL,
    require_origin boolean NOT NULL,
    services text[] NOT NULL,
    expires_at timestamp with time zone,
    disabled boolean DEFAULT false NOT NULL,
    is_default boolean DEFAULT false NOT NULL,
    created_at timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.access_keys FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.admissions (
    tenant text NOT NULL COLLATE pg_catalog."C",
    kind text NOT NULL COLLATE pg_catalog."C",
    ids text[] NOT NULL
);
ALTER TABLE ONLY quotaweir.admissions FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.alert_marks (
    tenant text NOT NULL COLLATE pg_catalog."C",
    threshold text NOT NULL COLLATE pg_catalog."C",
    expires_at timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.alert_marks FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.alerts (
    id text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL COLLATE pg_catalog."C",
    severity text NOT NULL,
    code text NOT NULL,
    message text NOT NULL,
    context jsonb NOT NULL,
    acknowledged boolean DEFAULT false NOT NULL,
    created_at timestamp with time zone NOT NULL,
    attempts integer DEFAULT 0 NOT NULL,
    deliver_at timestamp with time zone DEFAULT now()
);
ALTER TABLE ONLY quotaweir.alerts FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.batches (
    id text NOT NULL COLLATE pg_catalog."C",
    committed_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE ONLY quotaweir.batches FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.budgets (
    tenant text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    scope text NOT NULL,
    meter text NOT NULL,
    period text NOT NULL,
    limit_units numeric NOT NULL,
    action text NOT NULL,
    fallback_model text NOT NULL,
    throttle_rate numeric NOT NULL,
    throttle_per text NOT NULL,
    throttle_concurrency integer NOT NULL,
    locked boolean NOT NULL
);
ALTER TABLE ONLY quotaweir.budgets FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.charges (
    tenant text NOT NULL COLLATE pg_catalog."C",
    turn bigint NOT NULL,
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    domain text NOT NULL,
    reports jsonb NOT NULL
);
ALTER TABLE ONLY quotaweir.charges FORCE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.charges ALTER COLUMN turn ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME quotaweir.charges_turn_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE quotaweir.checks (
    id bigint NOT NULL,
    tenant text NOT NULL COLLATE pg_catalog."C",
    domain text NOT NULL,
    at timestamp with time zone NOT NULL,
    denied text NOT NULL,
    feature text NOT NULL
);
ALTER TABLE ONLY quotaweir.checks FORCE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.checks ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME quotaweir.checks_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE quotaweir.counters (
    id bytea NOT NULL,
    shard integer NOT NULL,
    name bytea NOT NULL,
    kind integer NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    used numeric NOT NULL
)
WITH (fillfactor='80');
ALTER TABLE ONLY quotaweir.counters FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.days (
    tenant text NOT NULL COLLATE pg_catalog."C",
    day date NOT NULL,
    source text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    meters jsonb NOT NULL,
    jobs bigint NOT NULL,
    succeeded bigint NOT NULL,
    failed bigint NOT NULL,
    seats integer DEFAULT 0 NOT NULL,
    nodes integer DEFAULT 0 NOT NULL,
    peak_jobs integer DEFAULT 0 NOT NULL,
    revision bigint DEFAULT (EXTRACT(epoch FROM clock_timestamp()) * (1000000)::numeric) NOT NULL,
    stale boolean DEFAULT true NOT NULL,
    stale_memory boolean DEFAULT false NOT NULL,
    settle_after timestamp with time zone DEFAULT '1970-01-01 00:00:00+00'::timestamp with time zone NOT NULL,
    synced boolean DEFAULT false NOT NULL
)
WITH (fillfactor='80');
ALTER TABLE ONLY quotaweir.days FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.denials (
    tenant text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    domain text NOT NULL COLLATE pg_catalog."C",
    limit_name text NOT NULL COLLATE pg_catalog."C",
    requests numeric NOT NULL
);
ALTER TABLE ONLY quotaweir.denials FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.event_ids (
    tenant text NOT NULL COLLATE pg_catalog."C",
    correlation_id text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    started_at timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.event_ids FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.events (
    tenant text NOT NULL COLLATE pg_catalog."C",
    correlation_id text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    day date NOT NULL,
    received_at timestamp with time zone NOT NULL,
    started_at timestamp with time zone NOT NULL,
    ended_at timestamp with time zone,
    flagged boolean NOT NULL,
    status text NOT NULL,
    agent_id text NOT NULL COLLATE pg_catalog."C",
    agent_type text NOT NULL COLLATE pg_catalog."C",
    node_id text NOT NULL COLLATE pg_catalog."C",
    scope text NOT NULL,
    model text NOT NULL,
    meters jsonb NOT NULL,
    charged jsonb NOT NULL,
    event text NOT NULL
)
PARTITION BY RANGE (at);
ALTER TABLE ONLY quotaweir.events FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.events_20260310 (
    tenant text NOT NULL COLLATE pg_catalog."C",
    correlation_id text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    day date NOT NULL,
    received_at timestamp with time zone NOT NULL,
    started_at timestamp with time zone NOT NULL,
    ended_at timestamp with time zone,
    flagged boolean NOT NULL,
    status text NOT NULL,
    agent_id text NOT NULL COLLATE pg_catalog."C",
    agent_type text NOT NULL COLLATE pg_catalog."C",
    node_id text NOT NULL COLLATE pg_catalog."C",
    scope text NOT NULL,
    model text NOT NULL,
    meters jsonb NOT NULL,
    charged jsonb NOT NULL,
    event text NOT NULL
);
ALTER TABLE ONLY quotaweir.events_20260310 FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.feature_refusals (
    tenant text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    feature text NOT NULL COLLATE pg_catalog."C",
    requests numeric NOT NULL
);
ALTER TABLE ONLY quotaweir.feature_refusals FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.installation (
    id text NOT NULL,
    closed_until timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.installation FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.licenses (
    org text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL,
    jwt text NOT NULL,
    plan text NOT NULL,
    issued_at timestamp with time zone NOT NULL,
    not_before timestamp with time zone NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    seats integer NOT NULL,
    nodes integer NOT NULL,
    features text[] NOT NULL,
    active_seats integer DEFAULT 0 NOT NULL,
    active_nodes integer DEFAULT 0 NOT NULL,
    hard boolean DEFAULT false NOT NULL,
    expired boolean DEFAULT false NOT NULL
);
ALTER TABLE ONLY quotaweir.licenses FORCE ROW LEVEL SECURITY;
CREATE SEQUENCE quotaweir.member_turns
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
CREATE TABLE quotaweir.members (
    tenant text NOT NULL COLLATE pg_catalog."C",
    kind text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    turn bigint NOT NULL,
    last_seen timestamp with time zone NOT NULL,
    CONSTRAINT members_kind_check CHECK ((kind = ANY (ARRAY['seat'::text, 'node'::text])))
)
WITH (fillfactor='80');
ALTER TABLE ONLY quotaweir.members FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE ONLY quotaweir.migrations FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.orgs (
    id text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL,
    created_at timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.orgs FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.outbox (
    id bigint NOT NULL,
    tenant text NOT NULL COLLATE pg_catalog."C",
    hash bytea
);
ALTER TABLE ONLY quotaweir.outbox FORCE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.outbox ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME quotaweir.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE quotaweir.presence (
    tenant text NOT NULL COLLATE pg_catalog."C",
    day date NOT NULL,
    kind text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    events bigint NOT NULL,
    heartbeat boolean NOT NULL,
    CONSTRAINT presence_kind_check CHECK ((kind = ANY (ARRAY['seat'::text, 'node'::text])))
)
WITH (fillfactor='80');
ALTER TABLE ONLY quotaweir.presence FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.quotas (
    tenant text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    meter text NOT NULL,
    period text NOT NULL,
    hard_limit numeric NOT NULL,
    soft_threshold numeric NOT NULL
);
ALTER TABLE ONLY quotaweir.quotas FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.rollups (
    tenant text NOT NULL COLLATE pg_catalog."C",
    period text NOT NULL COLLATE pg_catalog."C",
    start timestamp with time zone NOT NULL,
    node_id text NOT NULL COLLATE pg_catalog."C",
    agent_type text NOT NULL COLLATE pg_catalog."C",
    meters jsonb NOT NULL,
    jobs bigint NOT NULL,
    succeeded bigint NOT NULL,
    failed bigint NOT NULL,
    CONSTRAINT rollups_period_check CHECK ((period = ANY (ARRAY['hourly'::text, 'daily'::text])))
)
WITH (fillfactor='80');
ALTER TABLE ONLY quotaweir.rollups FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.signing_keys (
    tenant text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    public_key bytea NOT NULL,
    revoked boolean DEFAULT false NOT NULL,
    created_at timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.signing_keys FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.stamps (
    name text NOT NULL,
    value text NOT NULL,
    turn bigint NOT NULL
);
ALTER TABLE ONLY quotaweir.stamps FORCE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.stamps ALTER COLUMN turn ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME quotaweir.stamps_turn_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE quotaweir.suggestions (
    id text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL COLLATE pg_catalog."C",
    kind text NOT NULL,
    subject text NOT NULL,
    from_plan text,
    target_plan text NOT NULL,
    rationale text NOT NULL,
    diffs jsonb NOT NULL,
    state text DEFAULT 'open'::text NOT NULL,
    created_at timestamp with time zone NOT NULL,
    decided_at timestamp with time zone
);
ALTER TABLE ONLY quotaweir.suggestions FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.tenants (
    id text NOT NULL COLLATE pg_catalog."C",
    org text COLLATE pg_catalog."C",
    name text NOT NULL,
    plan text NOT NULL,
    plan_values jsonb NOT NULL,
    timezone text NOT NULL,
    cycle text NOT NULL,
    cycle_anchor date NOT NULL,
    created_at timestamp with time zone NOT NULL,
    CONSTRAINT tenants_cycle_check CHECK ((cycle = ANY (ARRAY['month'::text, 'week'::text])))
);
ALTER TABLE ONLY quotaweir.tenants FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.tokens (
    id text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL,
    hash bytea NOT NULL,
    hint text NOT NULL,
    previous_hash bytea,
    previous_expires_at timestamp with time zone,
    scopes text[] NOT NULL,
    expires_at timestamp with time zone,
    revoked boolean DEFAULT false NOT NULL,
    created_at timestamp with time zone NOT NULL
);
ALTER TABLE ONLY quotaweir.tokens FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.unread_rows (
    batch text NOT NULL,
    name bytea NOT NULL,
    within numeric NOT NULL,
    past numeric NOT NULL
);
ALTER TABLE ONLY quotaweir.unread_rows FORCE ROW LEVEL SECURITY;
CREATE TABLE quotaweir.usage (
    tenant text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    domain text NOT NULL COLLATE pg_catalog."C",
    limit_name text NOT NULL COLLATE pg_catalog."C",
    meter text NOT NULL COLLATE pg_catalog."C",
    key_id text NOT NULL COLLATE pg_catalog."C",
    valid numeric NOT NULL,
    overage numeric NOT NULL,
    limited numeric NOT NULL
)
WITH (fillfactor='80');
ALTER TABLE ONLY quotaweir.usage FORCE ROW LEVEL SECURITY;
ALTER TABLE ONLY quotaweir.events ATTACH PARTITION quotaweir.events_20260310 FOR VALUES FROM ('2026-03-10 00:00:00+00') TO ('2026-03-11 00:00:00+00');
INSERT INTO quotaweir.alert_marks VALUES ('acme', 'BUDGET_EXCEEDED "" "budget:gpu" "gpu_seconds" 86400s 10 1773115200', '2027-04-15 04:00:00+00');
INSERT INTO quotaweir.alerts VALUES ('alert_01a29783dc097c5998da26a298b9486e', 'acme', 'warn', 'BUDGET_EXCEEDED', 'budget:gpu is spent, and its action is warn: 12.5 of 10 gpu_seconds used', '{"used": 12.5, "limit": 10, "meter": "gpu_seconds", "action": "warn", "reset_at": "2026-03-11T04:00:00Z", "threshold": 10, "limit_name": "budget:gpu", "window_start": "2026-03-10T04:00:00Z"}', false, '2026-03-10 12:00:00+00', 0, '2026-12-21 07:32:10.887554+00');
INSERT INTO quotaweir.batches VALUES ('QYTEOJFXTWBKCAEZYA5ADHLZTC', '2026-12-21 07:32:11.054814+00');
INSERT INTO quotaweir.budgets VALUES ('acme', 'gpu', '', 'gpu_seconds', 'daily', 10.000000, 'warn', '', 0.000000, '', 0, true);
INSERT INTO quotaweir.counters VALUES ('\xd9d9c5116bf733c352514676ddf746126a1715951ba678b1499e6a3c4de5d4da', 82, '\x713a3a6275646765742533416770753a6770755f7365636f6e64733a3836343030733a313737333131353230303a74656e616e743a61636d653a', 1, '2026-04-15 04:00:00+00', 12.500000);
INSERT INTO quotaweir.days VALUES ('acme', '2026-03-10', '', '{"gpu_seconds": 12.5}', 1, 1, 0, 0, 0, 0, 1797838330865461, true, false, '1970-01-01 00:00:00+00', false);
INSERT INTO quotaweir.event_ids VALUES ('acme', 'job', '2026-03-10 12:00:00+00', '2026-03-10 11:59:00+00');
INSERT INTO quotaweir.events_20260310 VALUES ('acme', 'job', '2026-03-10 12:00:00+00', '2026-03-10', '2026-03-10 12:00:00+00', '2026-03-10 11:59:00+00', '2026-03-10 12:00:00+00', false, 'succeeded', 'agent-1', 'coder', 'node-1', '', '', '{"gpu_seconds": 12.5}', '{"gpu_seconds": 12.5}', '{"agent":{"agent_id":"agent-1","agent_type":"coder"},"deployment_id":"acme","job":{"correlation_id":"job","ended_at":"2026-03-10T12:00:00Z","job_id":"job-job","started_at":"2026-03-10T11:59:00Z","status":"succeeded","ucxl_addr":"ucxl://team/project/task"},"metrics":{"gpu_seconds":12.5},"node":{"hostname":"host-1","node_id":"node-1"},"schema":"kaching.v1.usage","sig":{"algo":"ed25519","key_id":"k1","signature":"vQq99SDDXl4UaG/UrMT3BNvVz7zIExw+wm99fP8IGXltpEdPpEaf3DmMF9YlVF/7feBub0cklRn8G4Y8pgNhDw=="}}');
INSERT INTO quotaweir.installation VALUES ('5415dd5e-4c98-4fc3-a39e-da928120acae', '1970-01-01 00:00:00+00');
INSERT INTO quotaweir.members VALUES ('acme', 'seat', 'agent-1', 1, '2026-03-10 12:00:00+00');
INSERT INTO quotaweir.members VALUES ('acme', 'node', 'node-1', 2, '2026-03-10 12:00:00+00');
INSERT INTO quotaweir.migrations VALUES (1, '2026-12-21 07:32:10.743023+00');
INSERT INTO quotaweir.migrations VALUES (2, '2026-12-21 07:32:10.743023+00');
INSERT INTO quotaweir.migrations VALUES (3, '2026-12-21 07:32:10.743023+00');
INSERT INTO quotaweir.presence VALUES ('acme', '2026-03-10', 'node', 'node-1', 1, false);
INSERT INTO quotaweir.presence VALUES ('acme', '2026-03-10', 'seat', 'agent-1', 1, false);
INSERT INTO quotaweir.rollups VALUES ('acme', 'hourly', '2026-03-10 12:00:00+00', 'node-1', 'coder', '{"gpu_seconds": 12.5}', 1, 1, 0);
INSERT INTO quotaweir.rollups VALUES ('acme', 'daily', '2026-03-10 00:00:00+00', 'node-1', 'coder', '{"gpu_seconds": 12.5}', 1, 1, 0);
INSERT INTO quotaweir.signing_keys VALUES ('acme', 'k1', '\x75bb1db8209aeda3cefce642203a99c7737c5062cf4abee7c301d87f802c1e7a', false, '2026-03-10 12:00:00+00');
INSERT INTO quotaweir.stamps OVERRIDING SYSTEM VALUE VALUES ('stamp:b', 'J7ARRHTEFIAIXIQ6UWYKJGWXLT', 2);
INSERT INTO quotaweir.stamps OVERRIDING SYSTEM VALUE VALUES ('restored', '5HSLYVZAGTX3K45BFVR7IDXISQ', 3);
INSERT INTO quotaweir.stamps OVERRIDING SYSTEM VALUE VALUES ('stamp:a', 'M5ITROXZD6DCFJ2ZUSK2HQSWOM', 5);
INSERT INTO quotaweir.suggestions VALUES ('suggestion_01a29783dc0d76879a0aaab291838e6c', 'acme', 'tune_pipeline', 'gpu coder', NULL, '', 'Agents of type coder used 12.5 of the 12.5 gpu_seconds (100%) counted against the budget gpu, which allows 10.', '{"caps": [{"used": 12.5, "meter": "gpu_seconds", "limit_name": "budget:gpu", "current_limit": 10, "usage_multiple": 1.25}], "share": 1, "agent_type": "coder"}', 'open', '2026-03-10 12:00:00+00', NULL);
INSERT INTO quotaweir.tenants VALUES ('acme', NULL, '', 'starter', '{}', 'America/New_York', 'month', '2024-01-01', '2026-03-10 12:00:00+00');
INSERT INTO quotaweir.tokens VALUES ('token_01a29783dbd87671b41d002fd5f53f18', 'acme', '', '\xa9feb7693b15b9d67d3fc9ad3e65e0233b6b776661a01c04c9657cd5e8082056', 'KF53', NULL, NULL, '{admin,ingest:jobs,ingest:usage,read,write}', NULL, false, '2026-03-10 12:00:00+00');
INSERT INTO quotaweir.usage VALUES ('acme', '2026-03-10 12:00:00+00', '', 'budget:gpu', 'gpu_seconds', '', 10.000000, 2.500000, 0);
SELECT pg_catalog.setval('quotaweir.charges_turn_seq', 1, true);
SELECT pg_catalog.setval('quotaweir.checks_id_seq', 2, true);
SELECT pg_catalog.setval('quotaweir.member_turns', 2, true);
SELECT pg_catalog.setval('quotaweir.outbox_id_seq', 2, true);
SELECT pg_catalog.setval('quotaweir.stamps_turn_seq', 5, true);
ALTER TABLE ONLY quotaweir.access_keys
    ADD CONSTRAINT access_keys_hash_key UNIQUE (hash);
ALTER TABLE ONLY quotaweir.access_keys
    ADD CONSTRAINT access_keys_pkey PRIMARY KEY (tenant, id);
ALTER TABLE ONLY quotaweir.access_keys
    ADD CONSTRAINT access_keys_previous_hash_key UNIQUE (previous_hash);
ALTER TABLE ONLY quotaweir.admissions
    ADD CONSTRAINT admissions_pkey PRIMARY KEY (tenant, kind);
ALTER TABLE ONLY quotaweir.alert_marks
    ADD CONSTRAINT alert_marks_pkey PRIMARY KEY (tenant, threshold);
ALTER TABLE ONLY quotaweir.alerts
    ADD CONSTRAINT alerts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.batches
    ADD CONSTRAINT batches_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.budgets
    ADD CONSTRAINT budgets_pkey PRIMARY KEY (tenant, name);
ALTER TABLE ONLY quotaweir.charges
    ADD CONSTRAINT charges_pkey PRIMARY KEY (tenant, turn);
ALTER TABLE ONLY quotaweir.checks
    ADD CONSTRAINT checks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.counters
    ADD CONSTRAINT counters_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.days
    ADD CONSTRAINT days_pkey PRIMARY KEY (tenant, day, source);
ALTER TABLE ONLY quotaweir.denials
    ADD CONSTRAINT denials_pkey PRIMARY KEY (tenant, at, limit_name, domain);
ALTER TABLE ONLY quotaweir.event_ids
    ADD CONSTRAINT event_ids_pkey PRIMARY KEY (tenant, correlation_id);
ALTER TABLE ONLY quotaweir.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (tenant, started_at, correlation_id, at);
ALTER TABLE ONLY quotaweir.events_20260310
    ADD CONSTRAINT events_20260310_pkey PRIMARY KEY (tenant, started_at, correlation_id, at);
ALTER TABLE ONLY quotaweir.feature_refusals
    ADD CONSTRAINT feature_refusals_pkey PRIMARY KEY (tenant, at, feature);
ALTER TABLE ONLY quotaweir.licenses
    ADD CONSTRAINT licenses_pkey PRIMARY KEY (org);
ALTER TABLE ONLY quotaweir.members
    ADD CONSTRAINT members_pkey PRIMARY KEY (tenant, kind, id);
ALTER TABLE ONLY quotaweir.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY quotaweir.orgs
    ADD CONSTRAINT orgs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.presence
    ADD CONSTRAINT presence_pkey PRIMARY KEY (tenant, day, kind, id);
ALTER TABLE ONLY quotaweir.quotas
    ADD CONSTRAINT quotas_pkey PRIMARY KEY (tenant, name);
ALTER TABLE ONLY quotaweir.rollups
    ADD CONSTRAINT rollups_pkey PRIMARY KEY (tenant, period, start, node_id, agent_type);
ALTER TABLE ONLY quotaweir.signing_keys
    ADD CONSTRAINT signing_keys_pkey PRIMARY KEY (tenant, id);
ALTER TABLE ONLY quotaweir.stamps
    ADD CONSTRAINT stamps_pkey PRIMARY KEY (name);
ALTER TABLE ONLY quotaweir.suggestions
    ADD CONSTRAINT suggestions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.tenants
    ADD CONSTRAINT tenants_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.tokens
    ADD CONSTRAINT tokens_hash_key UNIQUE (hash);
ALTER TABLE ONLY quotaweir.tokens
    ADD CONSTRAINT tokens_pkey PRIMARY KEY (id);
ALTER TABLE ONLY quotaweir.tokens
    ADD CONSTRAINT tokens_previous_hash_key UNIQUE (previous_hash);
ALTER TABLE ONLY quotaweir.usage
    ADD CONSTRAINT usage_pkey PRIMARY KEY (tenant, limit_name, at, key_id, meter, domain);
CREATE UNIQUE INDEX access_keys_tenant_idx ON quotaweir.access_keys USING btree (tenant) WHERE is_default;
CREATE INDEX alerts_deliver_at_idx ON quotaweir.alerts USING btree (deliver_at) WHERE (deliver_at IS NOT NULL);
CREATE INDEX alerts_tenant_id_idx ON quotaweir.alerts USING btree (tenant, id);
CREATE INDEX batches_committed_at_idx ON quotaweir.batches USING btree (committed_at);
CREATE INDEX counters_expires_at_idx ON quotaweir.counters USING btree (expires_at);
CREATE INDEX days_tenant_day_idx ON quotaweir.days USING btree (tenant, day) WHERE (NOT synced);
CREATE INDEX days_tenant_idx ON quotaweir.days USING btree (tenant) WHERE stale;
CREATE INDEX denials_at_idx ON quotaweir.denials USING brin (at);
CREATE INDEX suggestions_tenant_id_idx ON quotaweir.suggestions USING btree (tenant, id);
CREATE UNIQUE INDEX suggestions_tenant_kind_subject_idx ON quotaweir.suggestions USING btree (tenant, kind, subject) WHERE (state = 'open'::text);
CREATE INDEX tenants_org_id_idx ON quotaweir.tenants USING btree (org, id);
CREATE INDEX tokens_tenant_id_idx ON quotaweir.tokens USING btree (tenant, id);
ALTER INDEX quotaweir.events_pkey ATTACH PARTITION quotaweir.events_20260310_pkey;
ALTER TABLE ONLY quotaweir.access_keys
    ADD CONSTRAINT access_keys_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.admissions
    ADD CONSTRAINT admissions_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.alerts
    ADD CONSTRAINT alerts_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.budgets
    ADD CONSTRAINT budgets_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.licenses
    ADD CONSTRAINT licenses_org_fkey FOREIGN KEY (org) REFERENCES quotaweir.orgs(id);
ALTER TABLE ONLY quotaweir.quotas
    ADD CONSTRAINT quotas_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.signing_keys
    ADD CONSTRAINT signing_keys_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.suggestions
    ADD CONSTRAINT suggestions_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE ONLY quotaweir.tenants
    ADD CONSTRAINT tenants_org_fkey FOREIGN KEY (org) REFERENCES quotaweir.orgs(id);
ALTER TABLE ONLY quotaweir.tokens
    ADD CONSTRAINT tokens_tenant_fkey FOREIGN KEY (tenant) REFERENCES quotaweir.tenants(id);
ALTER TABLE quotaweir.access_keys ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.admissions ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.alert_marks ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.alerts ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.batches ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.budgets ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.charges ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.checks ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.counters ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.days ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.denials ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.event_ids ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.events ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.events_20260310 ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.feature_refusals ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.installation ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.licenses ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.members ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.migrations ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.orgs ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.outbox ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.presence ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.quotas ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.rollups ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.signing_keys ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.stamps ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.suggestions ENABLE ROW LEVEL SECURITY;
CREATE POLICY system ON quotaweir.access_keys USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.admissions USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.alert_marks USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.alerts USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.batches USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.budgets USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.charges USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.checks USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.counters USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.days USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.denials USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.event_ids USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.events USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.events_20260310 USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.feature_refusals USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.installation USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.licenses USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.members USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.migrations USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.orgs USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.outbox USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.presence USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.quotas USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.rollups USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.signing_keys USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.stamps USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.suggestions USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.tenants USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.tokens USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.unread_rows USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY system ON quotaweir.usage USING (( SELECT quotaweir.is_system() AS is_system));
CREATE POLICY tenant ON quotaweir.access_keys USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.admissions FOR SELECT USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.alerts USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.budgets USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.charges USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.checks USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.days USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.denials USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.event_ids USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.events USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.events_20260310 USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.feature_refusals USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.installation FOR SELECT USING ((( SELECT quotaweir.current_tenant() AS current_tenant) IS NOT NULL));
CREATE POLICY tenant ON quotaweir.licenses FOR SELECT USING ((org = ( SELECT tenants.org
   FROM quotaweir.tenants
  WHERE (tenants.id = quotaweir.current_tenant()))));
CREATE POLICY tenant ON quotaweir.members USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.orgs FOR SELECT USING ((id = ( SELECT tenants.org
   FROM quotaweir.tenants
  WHERE (tenants.id = quotaweir.current_tenant()))));
CREATE POLICY tenant ON quotaweir.outbox USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.presence USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.quotas FOR SELECT USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.rollups USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.signing_keys USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.suggestions USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.tenants FOR SELECT USING ((id = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.tokens USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
CREATE POLICY tenant ON quotaweir.usage USING ((tenant = ( SELECT quotaweir.current_tenant() AS current_tenant)));
ALTER TABLE quotaweir.tenants ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.tokens ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.unread_rows ENABLE ROW LEVEL SECURITY;
ALTER TABLE quotaweir.usage ENABLE ROW LEVEL SECURITY;
