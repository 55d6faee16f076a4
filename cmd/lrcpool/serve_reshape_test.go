package main

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestAMaintainerReshapesToTheEndAndNeverBack(t *testing.T) {
	t.Parallel()
	p := pooltest.ThreeSite(t)
	p.Config.Grace = time.Minute
	a, data := st.New(t, p, st.Options()), st.Bytes(1, 100_000)
	st.Put(t, a, "object", data)
	st.Must(t, a.Close(t.Context()))
	s := startServing(t, p.Config, "--maintain")
	awaitText(t, s.metrics, toleratesSix)

	twoSites := p.Config
	twoSites.Code.K, twoSites.Groups = 4, p.Config.Groups[:2]
	tooSoon := twoSites
	tooSoon.Backends = p.Config.Backends[:2]
	s.edit(tooSoon)
	awaitText(t, s.String, `edit is refused.*spec.backends lacks \\"north\\"`, "a restart would lose its keys")
	s.edit(twoSites)
	awaitText(t, s.metrics, `type="Stalled"\} 0`, `lrcpool_pool_reshape_remaining_bytes\{.*\} 0`)
	s.edit(p.Config)
	awaitText(t, s.String, `edit is refused.*had before`, "all data has the new shape", "north/north-3 can go")
	s.stop()
	p.StopSite("north")
	p.StopSite("west")
	st.Expect(t, st.Open(t, twoSites, st.Options()), "object", data)
}
