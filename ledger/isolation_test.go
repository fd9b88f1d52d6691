package ledger_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// ledgerMethods returns every method of the API but those of the two services that need no ledger.
func ledgerMethods(t *testing.T, r *rig) (methods []protoreflect.MethodDescriptor) {
	services := 0
	protoregistry.GlobalFiles.RangeFilesByPackage("quotaweir.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			if service := file.Services().Get(i); service.Name() != "QuotaService" && service.Name() != "AdminService" {
				services++
				for j := range service.Methods().Len() {
					methods = append(methods, service.Methods().Get(j))
				}
			}
		}
		return true
	})
	if registered := len(r.ledger.Core().Services); services != registered {
		t.Fatalf("the protos have %d services of the ledger, and it serves %d", services, registered)
	}
	return methods
}

// invoke calls a method over gRPC with those of the fields, given as JSON, that its request has.
func (r *rig) invoke(token string, method protoreflect.MethodDescriptor, fields map[string]string) (string, error) {
	r.t.Helper()
	var given []string
	for name, value := range fields {
		if method.Input().Fields().ByName(protoreflect.Name(name)) != nil {
			given = append(given, fmt.Sprintf("%q: %s", name, value))
		}
	}
	request, response := dynamicpb.NewMessage(method.Input()), dynamicpb.NewMessage(method.Output())
	r.must(protojson.Unmarshal([]byte("{"+strings.Join(given, ",")+"}"), request))
	conn, err := grpc.NewClient(r.server.GRPCAddr(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDisableServiceConfig())
	r.must(err)
	defer conn.Close()
	ctx := metadata.AppendToOutgoingContext(r.t.Context(), "authorization", "Bearer "+token)
	err = conn.Invoke(ctx, fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name()), request, response)
	return protojson.Format(response), err
}

// furnish gives a tenant, whose name is in all of it, one of everything. It returns their ids.
func (r *rig) furnish(tenant string) (ids []string) {
	r.t.Helper()
	r.admin("POST /v1/orgs", fmt.Sprintf(`{"id": "%s-org"}`, tenant))
	key := r.tenant(tenant, fmt.Sprintf(`, "org": "%s-org"`, tenant))
	r.token(tenant, "read")
	r.admin("POST /v1/quota", fmt.Sprintf(`{"tenant": %q, "name": "%[1]s-limit", "meter": "cost", "period": "monthly", "hard_limit": 30, "soft_threshold": 0.5}`, tenant))
	r.as(r.token(tenant, "write"), "POST /v1/budget", fmt.Sprintf(`{"name": "%s-limit", "period": "daily", "limit_units": 5}`, tenant))
	public := base64.StdEncoding.EncodeToString(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public().(ed25519.PublicKey))
	r.admin("POST /v1/tenants/"+tenant+"/signing-keys", fmt.Sprintf(`{"key_id": "%s-signer", "public_key": %q}`, tenant, public))
	r.settle()
	r.check("cost=30", "access_key="+key)
	r.check("cost=1", "access_key="+key)
	r.check("cost=1", "access_key="+key, "feature=exports")
	r.settle()
	for _, job := range r.ledger.Core().Jobs {
		r.must(job.Run(r.t.Context()))
	}
	ids = []string{tenant, tenant + "-org", tenant + "-limit", tenant + "-signer"}
	for path, id := range map[string]string{
		"tenants/" + tenant + "/keys?": "keys.0.id", "tokens?": "tokens.0.id", "alerts?": "alerts.0.alert_id", "suggestions?": "suggestions.0.suggestion_id",
	} {
		found := r.admin("GET /v1/"+path+"tenant="+tenant, "").Get(id)
		if !found.Exists() {
			r.t.Fatalf("%s has no %s", tenant, id)
		}
		ids = append(ids, found.String())
	}
	return ids
}

var everyScope = []string{"ingest:usage", "ingest:jobs", "read", "write", "admin"}

func TestTokenReachesNoOtherTenantOnAnyRoute(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.furnish("caller")
	ids := r.furnish("neighbour")
	token := r.token("caller", everyScope...)
	before := r.dump("neighbour")
	event := base64.StdEncoding.EncodeToString([]byte(`{"schema": "kaching.v1.usage", "deployment_id": "neighbour", "agent": {"agent_id": "a", "agent_type": "t"},
		"node": {"node_id": "n", "hostname": "h"}, "job": {"job_id": "j", "status": "running"}}`))

	for _, method := range ledgerMethods(t, r) {
		if _, err := r.invoke("wrong", method, nil); status.Code(err) != codes.Unauthenticated {
			t.Errorf("%s with a wrong token: %v", method.Name(), err)
		}
		for _, field := range []string{"tenant", "deployment_id"} {
			if method.Input().Fields().ByName("tenant") == nil {
				break
			}
			if _, err := r.invoke(token, method, map[string]string{field: `"neighbour"`}); status.Code(err) != codes.PermissionDenied {
				t.Errorf("%s with another's name in %s: %v", method.Name(), field, err)
			}
		}
		// Naming no tenant, but each thing of the other's wherever an id fits.
		for _, id := range append(ids, "") {
			fields := map[string]string{"events": `["` + event + `"]`, "changes": `{"name": "changed"}`, "update_mask": `"name"`}
			for _, name := range []string{"id", "org", "name", "key_id", "alert_id", "suggestion_id"} {
				fields[name] = fmt.Sprintf("%q", id)
			}
			if method.Name() == "CreateKey" {
				delete(fields, "name") // there it is a label, which would come back
			}
			response, err := r.invoke(token, method, fields)
			if code := status.Code(err); code == codes.Internal || code == codes.Unknown || code == codes.Unimplemented {
				t.Errorf("%s with %q: %v", method.Name(), id, err)
			}
			// The answer to an event may repeat what was sent.
			if strings.Contains(response, "neighbour") && method.Input().Fields().ByName("events") == nil {
				t.Errorf("%s with %q shows another tenant: %s", method.Name(), id, response)
			}
		}
	}
	if after := r.dump("neighbour"); after != before {
		t.Errorf("the other tenant's rows were\n%s\nand are now\n%s", before, after)
	}
	r.has(r.as(token, "GET /v1/usage", ""), "[valid,over,limited]", "[20,10,1]")
	r.has(r.as(token, "GET /v1/denials", ""), "denials.#.requests", "[1]")
}

func TestTokenCannotRaiseItsOwnCap(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.furnish("a")
	r.admin("POST /v1/budget", `{"tenant": "a", "name": "ceiling", "meter": "gpu_seconds", "period": "daily", "limit_units": 5}`)
	token := r.token("a", everyScope...)
	before := r.admin("GET /v1/limits/effective?tenant=a", "").Raw

	for _, c := range [][2]string{
		{"PATCH /v1/tenants/a", `{"plan": "pro"}`},
		{"PATCH /v1/tenants/a", `{"values": {"hard_units": 1000}}`},
		{"PATCH /v1/tenants/a", `{"cycle_anchor": "2026-03-10"}`},
		{"POST /v1/tenants", `{"id": "fresh"}`},
		{"POST /v1/orgs", `{"id": "fresh"}`},
		{"POST /v1/quota", `{"tenant": "a", "name": "a-limit", "meter": "cost", "period": "monthly", "hard_limit": 1000}`},
		{"DELETE /v1/quota/a-limit?tenant=a", ""},
		{"POST /v1/budget", `{"name": "ceiling", "meter": "gpu_seconds", "period": "daily", "limit_units": 1000}`},
		{"DELETE /v1/budget/ceiling", ""},
		{"POST /v1/license/activate", `{"license": "x"}`},
	} {
		r.refused(token, c[0], c[1], http.StatusForbidden, "")
	}
	for _, id := range r.as(token, "GET /v1/suggestions", "").Get("suggestions.#.suggestion_id").Array() {
		r.as(token, "POST /v1/suggestions/"+id.String()+":accept", "")
	}
	if after := r.admin("GET /v1/limits/effective?tenant=a", "").Raw; after != before {
		t.Errorf("the limits were\n%s\nand are now\n%s", before, after)
	}

	// A budget of its own only ever adds a limit.
	r.as(token, "POST /v1/budget", `{"name": "a-limit", "meter": "cost", "period": "monthly", "limit_units": 1000, "action": "warn"}`)
	r.settle()
	r.decides("deny over_limit", "cost=1", "tenant=a")
}

func TestRowLevelSecurityBindsTheServiceRole(t *testing.T) {
	t.Parallel()
	cluster := testenv.SharedPostgres(t)
	for user, url := range map[string]string{"superuser": cluster.Database(t), "owner": cluster.OwnedDatabase(t)} {
		t.Run(user, func(t *testing.T) {
			r := newRig(t, rigOptions{postgres: url})
			r.furnish("caller")
			r.furnish("neighbour")
			if open := r.column(`SELECT relname::text FROM pg_class WHERE relnamespace = 'quotaweir'::regnamespace AND relkind IN ('r', 'p')
				AND NOT (relrowsecurity AND relforcerowsecurity)
				UNION ALL SELECT rolname::text FROM pg_roles WHERE rolname = current_user AND (rolsuper OR rolbypassrls)`); len(open) > 0 {
				t.Errorf("row-level security does not bind %v", open)
			}
			ctx, database := t.Context(), r.ledger.Core().DB
			var visible []string
			for _, table := range r.column(`SELECT tablename::text FROM pg_tables WHERE schemaname = 'quotaweir'`) {
				read := func(tenant string) (rows string) {
					r.must(database.Tenant(ctx, tenant, func(tx pgx.Tx) error {
						return tx.QueryRow(ctx, `SELECT coalesce(string_agg(t::text, ' '), '') FROM `+table+` t`).Scan(&rows)
					}))
					return rows
				}
				if rows := read("caller"); strings.Contains(rows, "neighbour") || read("") != "" {
					t.Errorf("a query of %s with no filter sees too much: %s", table, rows)
				} else if strings.Contains(rows, "caller") {
					visible = append(visible, table)
				}
			}
			for _, table := range []string{"orgs", "tenants", "access_keys", "tokens", "quotas", "budgets", "usage", "denials"} {
				if !slices.Contains(visible, table) {
					t.Errorf("a tenant sees nothing of its own in %s", table)
				}
			}

			before := r.dump("")
			for _, sql := range []string{
				`UPDATE tenants SET plan = 'pro'`, `UPDATE quotas SET hard_limit = 1000`, `DELETE FROM quotas`,
				`UPDATE budgets SET tenant = 'neighbour', name = 'moved'`, `DELETE FROM usage WHERE tenant = 'neighbour'`,
			} {
				err := database.Tenant(ctx, "caller", func(tx pgx.Tx) error {
					_, err := tx.Exec(ctx, sql)
					return err
				})
				if err != nil && !strings.Contains(err.Error(), "row-level security") || r.dump("") != before {
					t.Fatalf("%s: changed the database, or failed with %v", sql, err)
				}
			}
		})
	}
}
