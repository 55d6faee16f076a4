package bill_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

const day = 24 * time.Hour

// storedBytes leaves out the ballast and the marks, as the bill does.
func (r rig) storedBytes() (sum float64) {
	for position := range r.Config.Code.N {
		for _, area := range []string{"/blobs/", "/tables/", "/log/"} {
			for _, file := range r.Member(position).Files(area) {
				sum += float64(len(file.Data))
			}
		}
	}
	return sum
}

// live has clients replace random objects at noon each day, between some collections. It returns a mean month of each.
func (r rig) live(collections, objects, daily int, data []byte, random *rand.Rand) (clients, collecting counts) {
	clients, collecting = counts{}, counts{}
	months := float64(collections) / collectionsPerMonth
	halfADay := func() {
		collecting[stored] += r.storedBytes() * float64(day/2) / float64(month) / months
		time.Sleep(day / 2)
	}
	for range collections {
		for range month / collectionsPerMonth / day {
			halfADay()
			g := r.gateway()
			clients = clients.plus(1/months, r.count(g, func() {
				for range daily {
					et.Must(r.t, g.PutObject(r.t.Context(), key(random.IntN(objects)), data, nil))
				}
			}))
			et.Must(r.t, g.Close(r.t.Context()))
			halfADay()
		}
		collecting = collecting.plus(1/months, r.collection())
	}
	return clients, collecting
}

// expectLives counts months in which objects are written, replaced and purged, once the pool has settled into that.
func (r rig) expectLives(settling, sampled, objects, daily int, data []byte) {
	random := rand.New(rand.NewPCG(1, 1))
	r.live(settling, objects, daily, data, random)
	clients, collecting := r.live(sampled, objects, daily, data, random)
	bill := r.billed(objects, len(data), daily*int(month/day), 0)
	upkeep := inAMonth(bill.Collections, bill.Folds, bill.Rewrites)
	r.expect("a month's collections", collecting, upkeep.only(faulty.Put, faulty.List), closely, 0)
	// A collection that moves nothing reads too little to compare.
	if bill.Rewrites.Times > 0 {
		r.expect("a month's collections", collecting, upkeep.only(faulty.Get, read), closely, fewRows*collectionsPerMonth)
	}
	all := upkeep.plus(1, inAMonth(bill.Writes)).plus(1, counts{stored: bill.StoredBytes})
	r.expect("a month", clients.plus(1, collecting), all.only(faulty.Put, faulty.List, written, stored), closely, 0)
}

func TestTheBillCountsTheLivesOfLargeObjects(t *testing.T) {
	const objects = 100
	onCode(t, "three sites", blobs.Options{}, func(t *testing.T, r rig) {
		p, data := r.start(), et.Bytes(1, large)
		for i := range objects {
			et.Must(t, p.PutObject(t.Context(), key(i), data, nil))
		}
		et.Must(t, p.Close(t.Context()))
		r.expectLives(6, 15, objects, 10, data)
	})
}

func TestTheBillCountsTheLivesOfPackedObjects(t *testing.T) {
	const size, perPack, objects = 16_000, 32, 100 * 32
	onCode(t, "six members", blobs.Options{PackSize: perPack * size}, func(_ *testing.T, r rig) {
		data := et.Bytes(1, size)
		r.expect("the first upload", r.packAll(objects, data), inAMonth(r.billed(objects, size, 0, 0).Upload).only(faulty.Put, written), closely, 0)
		r.expectLives(12, 30, objects, 40, data)
	})
}
