// The parts of the JSON API that the console reads. proto/quotaweir/v1 defines them.

type Texts = Record<string, string>;
type Query = Record<string, string | number | boolean | undefined>;

/** operator says that the token is the admin token, and that this listener serves the routes that only it may call. */
interface Session { admin: boolean; operator: boolean; ledger: boolean; tenant: string; scopes: string[] }
interface Caller { admin: boolean; tenant: string; scopes: string[] }

interface DecisionCounts { allowed: string; delayed: string; denied: string; degraded: string }
interface LimitOverview { name: string; shape: string; meter: string; key: string[]; period: string; shadow: boolean }
interface DomainOverview { name: string; enabled: boolean; source: string; limits: LimitOverview[] }
interface Overview {
  version: string; started_at: string; now: string; domains: DomainOverview[]; policy_loaded_at: string;
  reload_error: string; policy_warnings: string[]; decisions: DecisionCounts; ledger: boolean;
  store: { kind: string; healthy: boolean; error: string };
}

interface LimitStatus {
  name: string; meter: string; limit: number; used: number; remaining: number; amount: number;
  reset_at: string | null; shadow: boolean; denied: boolean; custom: boolean;
}
interface BusyKey { key: Texts; status: LimitStatus; first_seen: string }
interface CounterName { domain: string; name: string; key: Texts }
interface CustomSize extends CounterName { limit: number }
interface Explanation { name: string; applied: boolean; why_not: string; key: Texts }
interface CheckResponse {
  decision: string; action: string; limit_name: string; reason: string; detail: string; domain: string;
  delay: string | null; retry_after: string | null; fallback_model: string; max_concurrency: number;
  warnings: string[]; degraded: boolean; bypassed: boolean; limits: LimitStatus[]; explanation: Explanation[];
}

interface Org { id: string; name: string }
interface Tenant { id: string; org: string; name: string; plan: string; timezone: string; cycle_start: string; cycle_end: string }
interface License { license_id: string; expires_at: string; expired: boolean; seats: number; nodes: number; active_seats: number; active_nodes: number }
interface EffectiveLimit {
  name: string; source: string; meter: string; shape: string; period: string; limit: number;
  hard_limit?: number; used: number; recorded: boolean; shadow: boolean;
}
interface UsagePoint { start: string; date: string; valid: number; over: number; limited: number }
interface Denials { domain: string; limit_name: string; requests: number }
interface Rollup {
  date: string; node_id: string; agent_type: string; meters: Record<string, number>;
  jobs: number; jobs_failed: number; active_seats: number; active_nodes: number;
}
interface Alert { alert_id: string; tenant: string; severity: string; code: string; message: string; created_at: string }
interface CapDiff { limit_name: string; used: number; current_limit: number; usage_multiple: number; new_limit: number }
interface Suggestion {
  suggestion_id: string; tenant: string; kind: string; rationale: string; target_plan: string;
  diffs: { caps: CapDiff[] } | null;
}
interface AccessKey {
  id: string; name: string; secret: string; hint: string; origins: string[]; services: string[];
  expires_at: string | null; grace_ends_at: string | null; disabled: boolean; is_default: boolean;
}
