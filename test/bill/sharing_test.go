package bill_test

import (
	"sync"
	"testing"

	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

func TestTheBillCountsPutsThatShareAPack(t *testing.T) {
	const clients, each = 16, 60
	onEachCode(t, blobs.Options{}, func(t *testing.T, r rig) {
		g := r.gateway()
		counted := r.count(g, func() {
			var running sync.WaitGroup
			for client := range clients {
				running.Go(func() {
					for i := range each {
						et.Must(t, g.PutObject(t.Context(), key(client*each+i), smallData, nil))
					}
				})
			}
			running.Wait()
		})
		bill := r.bill(plan.Workload{Stored: clients * each * small, Objects: clients * each, Writes: 1, PutsAtOnce: clients})
		r.expect("PUTs at once", counted, inAMonth(bill.Writes).only(faulty.Put), 5*closely, 0)
	})
}

func TestTheBillCountsTheEncodersPacksOfLargerObjects(t *testing.T) {
	const perPack, objects = 8, 5 * 8
	onEachCode(t, blobs.Options{PackSize: perPack * large}, func(_ *testing.T, r rig) {
		// The process also takes the lead, by a ballot and an entry.
		counted := r.packAll(objects, et.Bytes(1, large)).minus(counts{faulty.Put: float64(2 * r.Config.Code.N)})
		r.expect("the first upload", counted, inAMonth(r.billed(objects, large, 0, 0).Upload).only(faulty.Put, written), closely, 0)
	})
}

func TestTheBillCountsTheUploadOfObjectsThatShareNothing(t *testing.T) {
	const objects, size = 5, store.MaxPacked + 1
	onCode(t, "six members", blobs.Options{}, func(t *testing.T, r rig) {
		p, data := r.gateway(), et.Bytes(1, size)
		upload := r.count(p, func() {
			for i := range objects {
				et.Must(t, p.PutObject(t.Context(), key(i), data, nil))
			}
		})
		r.expect("the first upload", upload, inAMonth(r.billed(objects, size, 0, 0).Upload).only(faulty.Put, written), closely, 0)
	})
}
