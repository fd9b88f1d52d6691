package ledger_test

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
)

// receiver is a site whose webhook refuses the first message, and takes the others.
type receiver struct {
	*site
	status, posts atomic.Int64
}

func newReceiver(t *testing.T, status int, retryAfter string) *receiver {
	r := &receiver{}
	r.status.Store(int64(status))
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if r.posts.Add(1) == 1 {
			w.Header().Set("Retry-After", retryAfter)
			w.WriteHeader(int(r.status.Load()))
		}
	}))
	t.Cleanup(hook.Close)
	r.site = newSite(t, func(s *site) { s.config.Webhook = ledger.Webhook{URL: hook.URL, Secret: "whsec_c2VjcmV0"} })
	return r
}

func (r *receiver) raise(tenant string) {
	r.tenant(tenant, doc{})
	r.report(r.job(tenant, "a").Set("metrics.context_bytes_written", 800_000))
	r.wantAlerts(tenant, "QUOTA_NEARING")
}

// wantSilence raises two more alerts. Each takes a round of the jobs, so the first has been due for one.
func (r *receiver) wantSilence() {
	r.t.Helper()
	r.raise("second")
	r.raise("third")
	if posts, tried := r.posts.Load(), r.count("alerts WHERE attempts > 0"); posts != 1 || tried != 1 {
		r.t.Fatalf("%d posts for %d alerts, want only the first", posts, tried)
	}
}

func (r *receiver) await(what, rows string, want int) {
	r.t.Helper()
	testenv.Eventually(r.t, what, func() bool { return r.count(rows) == want })
}

func TestRetryAfterRestsTheWholeWebhook(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, http.StatusTooManyRequests, "600")
	r.raise("first")
	r.await("the next attempt to be put off", "alerts WHERE deliver_at - now() BETWEEN '500s' AND '600s'", 1)
	r.restart() // another replica knows only what the database says
	r.wantSilence()

	testenv.ExecSQL(t, r.config.Postgres, `UPDATE quotaweir.alerts SET deliver_at = deliver_at - interval '600s';
		UPDATE quotaweir.alert_marks SET expires_at = expires_at - interval '600s'`)
	r.await("every alert to arrive", "alerts WHERE deliver_at IS NULL", 3)
}

func TestAnOverloadedWebhookRestsUnasked(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, http.StatusBadGateway, "")
	r.raise("first")
	r.await("the alert to arrive", "alerts WHERE deliver_at IS NULL", 1)
	if r.count("alert_marks WHERE tenant = ''") != 1 {
		t.Error("the webhook had no rest")
	}
}

func TestAWebhookThatIsGoneGetsNoMore(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, http.StatusOK, "")
	r.raise("warm")
	stopFirst := r.stop
	defer stopFirst()
	r.await("the first replica to be at work", "alerts WHERE deliver_at IS NULL", 1)
	r.start() // a second one, beside it
	r.raise("warmer")
	r.await("an alert to arrive", "alerts WHERE deliver_at IS NULL", 2)
	testenv.ExecSQL(t, r.config.Postgres, "DELETE FROM quotaweir.alerts")
	r.status.Store(http.StatusGone)
	r.posts.Store(0)

	r.raise("first")
	r.await("the answer", "alerts WHERE attempts = 1 AND deliver_at < now() + '2s'", 1)
	r.wantSilence()
	r.restart()
	r.await("every alert to arrive", "alerts WHERE deliver_at IS NULL", 3)
}
