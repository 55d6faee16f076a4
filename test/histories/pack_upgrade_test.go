package histories_test

import (
	"testing"

	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestAProcessThatWasIdleSinceFormat1FindsPackedObjects(t *testing.T) {
	playInFormat1(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		reader, lister, encoder, deleter := c.with(), c.with(), c.with(), c.with()
		st.Must(t, c.raiseFormat(c.direct))
		for range 3 {
			c.raceMustCollect(pastGrace)
		}
		c.expectCount(objectRecords, 0)

		st.Expect(t, reader.Store, "key", oldData)
		listing, err := lister.List(t.Context(), st.Bucket, store.ListOptions{Limit: 10})
		if st.Must(t, err); len(listing.Objects) != 1 {
			t.Fatalf("it lists %+v", listing.Objects)
		}
		expectError(t, copyAsEncoder(t, encoder.Store, "key", newData), errUnmet)
		st.Must(t, deleter.Delete(t.Context(), st.Bucket, "key"))
		expect(t, c.direct, "key", nil)
	})
}
