package controllers

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	kstatus "sigs.k8s.io/cli-utils/pkg/kstatus/status"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

const expiryRule = "<LifecycleConfiguration><Rule><ID>tidy</ID><Status>Enabled</Status><Expiration><Days>9</Days></Expiration></Rule></LifecycleConfiguration>"

func TestAnUnsafeBucketStallsANewPoolAndWarnsOnARunningOne(t *testing.T) {
	f := newFixture(t)
	var expiring atomic.Bool
	f.draft.Spec.Backends[0].Endpoint = pooltest.Intercept(t, f.sites.Config.Backends[0], func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if expiring.Load() && r.URL.Query().Has("lifecycle") {
			fmt.Fprint(w, expiryRule)
		} else {
			server.ServeHTTP(w, r)
		}
	}).Endpoint
	expiring.Store(true)
	f.create()
	p := f.await(because(reasonUnsafeBucket))
	checkKstatus(t, p, kstatus.FailedStatus)
	checkContains(t, readyMessage(p), "east/east-0", `rule "tidy" expires`)
	quiet := func(s *v1alpha1.LRCPoolStatus) bool { return len(s.Warnings) == 0 }
	expiring.Store(false)
	f.await(healthy, quiet)

	// A new operator checks at once, as it would after a day.
	f.stopOperator()
	expiring.Store(true)
	f.startOperator(time.Minute)
	f.await(healthy, func(s *v1alpha1.LRCPoolStatus) bool {
		return strings.Contains(fmt.Sprint(s.Warnings), `rule "tidy" expires`)
	})
	expiring.Store(false)
	f.await(healthy, quiet)
}
