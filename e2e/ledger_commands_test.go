package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestLedgerCommands(t *testing.T) {
	t.Parallel()
	s := newLedgerSite(t, testenv.Read(t, "examples/projects/projects.yaml"), testenv.PostgresURL(t))
	shows := func(line, want string) []string {
		t.Helper()
		out, err := s.command(line)
		if !strings.Contains(out, want) || (err != nil) != strings.HasPrefix(want, "quotaweir: ") {
			t.Fatalf("%s: %v with %q, want %q", line, err, out, want)
		}
		return strings.Fields(out)
	}
	shows("orgs list", "none")
	shows("orgs create acme", "acme -")
	shows("orgs update acme --name Acme", "acme Acme")
	shows("tenants plans", "free 2 - free_units=1000")
	shows("tenants create shop --org acme --timezone Europe/Paris --values free_units=10,hard_units=15 --cycle-anchor "+ledgerMidCycle(), "shop acme - free Europe/Paris month")
	shows("tenants update shop --name Shop", "free_units=10 hard_units=15")
	shows("tenants update shop --plan gold", "quotaweir: "+s.ledger.GRPC+`: plan: "gold" is not one of: free, pro`)
	shows("tenants get shop --json", `"name": "Shop"`)

	created := shows("keys create shop --origins https://a.example,https://b.example --require-origin --expires-at 2100-01-01", "ID SECRET key_")
	id := created[2]
	shows("keys list shop", "https://a.example,https://b.example - 2100-01-01T00:00:00Z - yes")
	shows("keys update shop "+id+" --expires-at soon", "quotaweir: --expires-at: ")
	shows("keys update shop "+id+" --origins= --no-require-origin --expires-at never", " - - - - yes")
	shows("keys disable shop "+id, " yes -")
	shows("keys update shop "+id+" --enabled", " - yes")
	shows("keys set-default shop "+id, " - yes")
	secret := shows("keys rotate shop "+id+" --grace 1h30m", id+" qwk_")[4]

	shows("quota set shop gpu_seconds --period rolling_30d --hard-limit 100 --soft-threshold 0.8", "gpu_seconds gpu_seconds rolling_30d 100 0.8")
	shows("budget set shop --scope ci --period daily --limit-units 5 --action throttle --rate 6", "cpu_seconds-daily-ci ci cpu_seconds daily 5 throttle - yes")
	caller := dialLedgerCaller(t, s.ledger)
	caller.awaitKey(t, secret)
	for _, cost := range []float64{12, 4} {
		if _, err := caller.spend(cost, "access_key", secret); err != nil {
			t.Fatal(err)
		}
	}
	s.await("GET /v1/usage?tenant=shop", "[valid,over,limited]", "[10,2,4]")
	shows("tenants limits shop", "project-units override cost cycle 10 15 12")
	shows("usage shop", " 10 2 4")
	shows("usage denials shop", "projects project-units 1")
	shows("usage hourly shop", "START VALID OVER LIMITED 20")
	shows("usage daily shop --format csv", "valid,over,limited shop,,project-units,cost,")
	shows("usage shop --group-by key_id", "MODEL KEY_ID VALID OVER LIMITED project-units cost 20")
	shows("usage jobs shop --status failed", "none")
	shows("usage ranking", "TENANT PLAN NEARED HIT DENIED shop free ")
	shows("statements shop --group-by model,key_id", " - project-units cost - "+id+" 10 2 4 0")
	shows("statements --format csv", "limited,late shop,")
	shows("statements close shop 2100-01-01", "quotaweir: "+s.ledger.GRPC+": date: is in a cycle that has not ended")
	shows("statements close shop "+time.Now().AddDate(0, 0, -31).Format(time.DateOnly), " yes - - - - - - - -")
	shows("quota delete shop gpu_seconds", "done")
	shows("quota list shop", "none")
	shows("budget delete shop cpu_seconds-daily-ci", "done")
	shows("budget list shop", "none")
	shows("tenants update shop --values=", "Z -")

	token := shows("tokens create shop --scopes read", "ID SECRET token_")
	shows("usage --token "+token[3], " 10 2 4")
	shows("tenants update shop --plan pro --token "+token[3], "quotaweir: ")
	shows("tokens rotate "+token[2], token[2]+" qwt_")
	shows("tokens revoke "+token[2], "read - yes")
	shows("tokens list", token[2]+" shop")

	testenv.ExecSQL(t, s.postgres, `INSERT INTO quotaweir.orgs SELECT 'org' || i, '', now() FROM generate_series(100, 349) i`)
	if words := shows("orgs list", "org349"); len(words) != 3*252 {
		t.Errorf("three pages of orgs have %d words", len(words))
	}
}
