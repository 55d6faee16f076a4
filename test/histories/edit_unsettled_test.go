package histories_test

import (
	"errors"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A failed write whose record leaves with the retired members cannot stand in for the acknowledged version.
func TestAnEditKeepsTheAcknowledgedVersionBeneathAFailedWrite(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.knowingDown(northAnd13).Store, "key", oldData)
		c.dieInCommit("key", newData, nil, []int{4})
		time.Sleep(time.Hour)

		leaving, p := []int{4, 5, 9}, c.with()
		_, err := p.Reconfigure(t.Context(), c.Config, c.spares(leaving...))
		if errors.Is(err, membership.ErrUnsafeEdit) {
			return
		}
		st.Must(t, err)
		for _, position := range leaving {
			c.At(c.location(position)).Remove("")
		}
		report, _ := repair.Run(t.Context(), p.Store, repair.Options{}) // the read shows what it achieved
		if _, err := st.Read(t.Context(), p.Store, "key"); err != nil {
			t.Fatalf("the edit has retired members that the object needed, and repair counts %d lost: %v", report.Lost, err)
		}
	})
}
