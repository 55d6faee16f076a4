package histories_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// under copies a config for another pool in the same buckets.
func under(config pool.Config, prefix string) pool.Config {
	config.Groups, config.Spares = slices.Clone(config.Groups), nil
	for i, group := range config.Groups {
		config.Groups[i].Members = slices.Clone(group.Members)
		for j := range group.Members {
			config.Groups[i].Members[j].Prefix = prefix
		}
	}
	return config
}

func TestConcurrentInitialisersMakeOnePool(t *testing.T) {
	virtually(t, func(t *testing.T) {
		c := blank(t, locals3.ThreeSite())
		_, err := store.Open(t.Context(), c.Config, store.Options{Wrap: c.Wrap})
		expectError(t, err, membership.ErrUninitialised)
		options := store.Options{Initialise: true, Wrap: c.Wrap}
		ids, failures := make([]string, 4), make([]error, 4)
		var group sync.WaitGroup
		for i := range ids {
			group.Go(func() {
				var s *store.Store
				if s, failures[i] = store.Open(t.Context(), c.Config, options); s != nil {
					ids[i], failures[i] = s.ID(), s.Close(t.Context())
				}
			})
		}
		group.Wait()
		st.Must(t, errors.Join(failures...))
		if len(slices.Compact(slices.Clone(ids))) != 1 {
			t.Fatalf("the initialisers made the pools %q", ids)
		}
		st.ExpectStates(t, c.with().Store, nil)
	})
}

func TestOpenRefusesWhatIsNotThisPool(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		options := store.Options{Initialise: true, Wrap: c.Wrap}
		open := func(config pool.Config) error {
			_, err := store.Open(t.Context(), config, options)
			return err
		}
		otherCode := c.Config
		otherCode.Code.K = 6
		expectError(t, open(otherCode), membership.ErrMismatch)

		stranger := under(c.Config, "other/")
		known := stranger
		known.ID = c.direct.ID()
		expectError(t, open(known), store.ErrUnavailable)
		stranger.Groups[0].Members[0].Prefix = ""
		expectError(t, open(stranger), membership.ErrMismatch)

		for _, position := range allBut() {
			for _, f := range c.member(position).Files("/control/") {
				f.Data = bytes.Replace(f.Data, []byte(`"format":2`), []byte(`"format":3`), 1)
				c.member(position).Write(f)
			}
		}
		expectError(t, open(c.Config), format.ErrFormat)
		own := c.Config
		own.ID = c.direct.ID()
		if failure, ok := errors.AsType[*membership.OpenError](open(own)); !ok || !strings.Contains(failure.Members[0].Detail, "format") {
			t.Fatalf("the pool's own members are not explained: %+v", failure)
		}
		for _, position := range allBut() {
			c.member(position).Remove("/control/")
		}
		expectError(t, open(c.Config), membership.ErrMismatch)
	})
}

func TestSparesThatServeOtherPoolsDoNotStopANewOne(t *testing.T) {
	virtually(t, func(t *testing.T) {
		c := blank(t, locals3.ThreeSite())
		options := store.Options{Initialise: true, Wrap: c.Wrap}
		for _, prefix := range []string{"a/", "b/"} {
			other := under(c.Config, prefix)
			st.Open(t, other, options)
			c.Config.Spares = append(c.Config.Spares, other.Groups[0].Members[0])
		}
		st.ExpectStates(t, st.Open(t, c.Config, options), nil)
	})
}

func TestReplacementGoesOnBelowTheWriteQuorum(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		data := st.Bytes(1, 100_000)
		st.Put(t, c.direct, "key", data)
		c.stop(west...)
		c.member(4).Vanish()
		editor := c.with().Store
		_, err := editor.Reconfigure(t.Context(), c.Config, membership.Edit{Replace: map[int]pool.Location{4: {Backend: "east", Bucket: "east-new"}}})
		st.Must(t, err)
		_, err = repair.Run(t.Context(), editor, repair.Options{})
		st.Must(t, err)
		st.Put(t, editor, "later", data)
		st.Expect(t, editor, "key", data)
	})
}

func TestAnIdleProcessCountsMembersThatWereRefilledMeanwhile(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		neverSawTheWipe := c.with().Store
		c.wipe(5)
		sawTheWipe := c.with().Store
		c.repair(repair.Options{})
		c.stop(west...)
		for _, idle := range []*store.Store{neverSawTheWipe, sawTheWipe} {
			st.Put(t, idle, "key", st.Bytes(1, 100_000))
		}
	})
}

func TestAnIdleProcessReportsARefilledMemberOnlyIfItLacksTheWrite(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		data       []byte
		lost       string
		incomplete int
	}{
		"a deletion":       {},
		"an inline object": {data: newData[:10]},
		"a coded object":   {data: newData},
		"a lost record":    {newData, "/records/", 1},
		"a lost shard":     {newData, "/shards/", 1},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				idle, gate := c.start(patient), faulty.NewGate()
				c.wipe(13)
				c.repair(repair.Options{})
				// The write settles without the member, and the process then learns of its new term.
				idle.Set(c.on(faulty.Put, "records", []int{13}, faulty.Fault{After: gate.Hold}))
				if test.data == nil {
					st.Must(t, idle.Delete(t.Context(), st.Bucket, "key"))
				} else {
					st.Must(t, put(t.Context(), idle.Store, "key", test.data))
				}
				await(t, "the record", func() bool { return gate.Arrived() == 1 })
				if test.lost != "" {
					c.member(13).Remove(test.lost)
				}
				idle.Health(t.Context())
				gate.Open()
				st.Must(t, idle.Flush(t.Context()))
				if got := c.direct.Health(t.Context()).Incomplete; got != test.incomplete {
					t.Fatalf("%d objects are incomplete, want %d", got, test.incomplete)
				}
			})
		})
	}
}

func TestSoundMembersStayWhileItIsUnknownWhoLacksAnObject(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieInCommit("key", newData, west, allBut(west...))
		time.Sleep(time.Hour)
		p := c.with()
		p.Set(c.on(faulty.Get, "pending", allBut(), failure))
		replace := func() error {
			_, err := p.Reconfigure(t.Context(), c.Config, c.spares(east[:3]...))
			return err
		}
		expectError(t, replace(), membership.ErrUnsafeEdit)
		c.repair(repair.Options{PendingOnly: true})
		st.Must(t, replace())
	})
}
