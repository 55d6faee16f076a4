//go:build e2e

package kind

import (
	"errors"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

func TestDataOutlivesKeysManifestAndCode(t *testing.T) {
	shareOperator(t)
	s := newSites(t, "lifecycle", portsLifecycle)
	content := mixedSizes()
	p, gateway := s.encodedPool(threeSiteSample, content)
	client := s.startTraffic(gateway, content)

	rotateBackendKeys(p, client)
	rotateGatewayKeys(p, client)
	p = deleteAndApplyAgain(p, client)
	moveToAnotherCode(p, client)
}

func rotateBackendKeys(p *pool, client *traffic) {
	p.logf("rotating the keys of west")
	p.skipToPresent()
	p.stop("west")
	p.awaitDegraded(westBuckets, "Unreachable")
	p.setKeys("west", keys{"rotated-access", "rotated-secret"})
	p.start("west")
	p.awaitHealthy()
	p.awaitGatewayRolled()

	// With north stopped, a write reaches its quorum only if the gateway has west's new keys.
	p.skipToPresent()
	p.stop("north")
	p.awaitDegraded([]string{"north-0"}, "Unreachable")
	client.verify()
	p.start("north")
	p.awaitHealthy()
	if repair := p.task(v1alpha1.TaskRepair, "north"); repair.Run != 0 {
		p.t.Errorf("a short outage caused the rebuild %s, not a catch-up", repair.Job)
	}
}

func rotateGatewayKeys(p *pool, client *traffic) {
	p.logf("rotating the keys of the gateway")
	secret := p.state.Status.Gateway.SecretName
	former, rotated := p.keys(secret), keys{"rotated-gateway-access", "rotated-gateway-secret"}
	client.switchTo(func() *minio.Client {
		p.setKeys(secret, rotated)
		eventually(p.t, "every replica to take the new keys and refuse the old", func() error {
			// A new client has a new connection, which may go to any replica.
			for range 20 {
				if _, err := newS3(p.t, p.port, rotated).ListBuckets(p.t.Context()); err != nil {
					return err
				}
				if _, err := newS3(p.t, p.port, former).ListBuckets(p.t.Context()); errorCode(err) != minio.InvalidAccessKeyID {
					return errors.Join(errors.New("the old keys are not refused as unknown"), err)
				}
			}
			return nil
		})
		return newS3(p.t, p.port, rotated)
	})
	client.verify()
}

func deleteAndApplyAgain(p *pool, client *traffic) (again *pool) {
	p.logf("deleting the pool and applying it again")
	client.switchTo(func() *minio.Client {
		p.remove()
		// The sample holds west's first keys.
		west := p.keys("west")
		again = p.applyPool(threeSiteSample)
		p.setKeys("west", west)
		again.awaitHealthy()
		return again.gateway(p.port)
	})
	if got, want := again.state.Status.PoolID, p.state.Status.PoolID; got != want {
		p.t.Fatalf("the pool's identity is now %q, want %q", got, want)
	}
	client.verify()
	return again
}

// moveToAnotherCode follows the runbook's procedure.
func moveToAnotherCode(old *pool, client *traffic) {
	old.logf("moving the objects to a pool with another code")
	client.stopDeleting()
	old.kubectl("apply", "--filename", "test/kind/testdata/successor.yaml")
	next := old.follow("successor")
	next.awaitTask(v1alpha1.TaskEncode, "photos", 0)
	next.awaitHealthy()
	if got := next.state.Status.Code.Summary; got == old.state.Status.Code.Summary {
		old.t.Fatalf("the new pool has the same code, %s", got)
	}
	client.verify()

	client.switchTo(func() *minio.Client {
		next.kubectl("annotate", "lrcpool", next.name, "lrcpool.io/encode-requested=final")
		next.await("the last copy started", func() bool { return next.task(v1alpha1.TaskEncode, "photos").Request == "final" })
		next.awaitTask(v1alpha1.TaskEncode, "photos", 0)
		return next.gateway(next.port + 4)
	})
	next.patchSpec(`{"sources": null}`)

	// The two pools share their buckets, and the old one may take only its own objects with it.
	old.patchSpec(`{"deletionPolicy": "Delete"}`)
	old.kubectl("wait", "--for", "jsonpath={.metadata.finalizers[0]}=lrcpool.io/delete-data", "lrcpool", old.name, timeoutFlag)
	old.remove()
	left, err := list(old.t.Context(), old.site("east"), "east-0")
	check(old.t, err)
	for name := range left {
		if !strings.HasPrefix(name, "successor/") {
			old.t.Errorf("the deleted pool left east-0/%s", name)
		}
	}
	client.verify()
	next.skipToPresent()
	next.awaitHealthy()
}

// awaitGatewayRolled waits until the pods with earlier keys are gone.
func (p *pool) awaitGatewayRolled() {
	p.t.Helper()
	p.kubectl("rollout", "status", "deployment/"+p.name+"-gateway", timeoutFlag)
	eventually(p.t, "the earlier gateway pods to end", func() error {
		if ending := p.kubectl("get", "pods", "--selector", "app.kubernetes.io/component=gateway",
			"--output", "jsonpath={.items[*].metadata.deletionTimestamp}"); ending != "" {
			return errors.New("some are still draining")
		}
		return nil
	})
}

// remove deletes the LRCPool and waits until its pods are gone.
func (p *pool) remove() {
	p.t.Helper()
	p.kubectl("delete", "lrcpool", p.name, timeoutFlag)
	p.kubectl("wait", "--for", "delete", "pods", "--selector", "lrcpool.io/pool="+p.name, timeoutFlag)
	p.logf("%s: deleted", p.name)
}
