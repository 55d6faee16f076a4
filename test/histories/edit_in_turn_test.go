package histories_test

import (
	"errors"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A refill may end without an object that is out of reach. That object is then on fewer
// than W members although all are sound, and may need the next one that leaves.
func TestReplacingOneMemberKeepsAnObjectThatARefillLeftOut(t *testing.T) {
	t.Parallel()
	// replace reports whether the edit was accepted, and if so empties the former member.
	replace := func(c *cluster, position int) bool {
		p := c.with()
		_, err := p.Reconfigure(c.t.Context(), p.Config(), c.spares(position))
		if errors.Is(err, membership.ErrUnsafeEdit) {
			return false
		}
		st.Must(c.t, err)
		c.At(c.location(position)).Remove("")
		return true
	}
	for name, empty := range map[string]func(*cluster){
		"after a wipe":        func(c *cluster) { c.wipe(9) },
		"after a replacement": func(c *cluster) { replace(c, 9) },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.without(0, 1, 2, 3, 13).Store, "key", newData)
				time.Sleep(time.Hour)
				empty(c)
				time.Sleep(time.Hour)
				_, _ = repair.Run(t.Context(), c.without(10).Store, repair.Options{}) // it cannot decode the object
				time.Sleep(time.Hour)
				st.Expect(t, c.with().Store, "key", newData)

				if !replace(c, 10) {
					return
				}
				time.Sleep(time.Hour)
				p := c.with()
				report, _ := repair.Run(t.Context(), p.Store, repair.Options{}) // the read shows what it achieved
				if _, err := st.Read(t.Context(), p.Store, "key"); err != nil {
					t.Fatalf("the edit has retired a member that the object needed, and repair counts %d lost: %v", report.Lost, err)
				}
			})
		})
	}
}
