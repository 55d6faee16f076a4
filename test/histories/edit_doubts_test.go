package histories_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// retire reports whether a replacement was accepted, and if so empties the former members.
func (c *cluster) retire(editor process, leaving ...int) bool {
	c.t.Helper()
	_, err := editor.Reconfigure(c.t.Context(), editor.Config(), c.spares(leaving...))
	if errors.Is(err, membership.ErrUnsafeEdit) {
		c.t.Log("the edit was refused")
		return false
	}
	st.Must(c.t, err)
	for _, position := range leaving {
		c.At(c.location(position)).Remove("")
	}
	return true
}

// expectRetiringKeeps has "key" readable before an edit, and after it and a repair.
func (c *cluster) expectRetiringKeeps(editor process, leaving ...int) {
	c.t.Helper()
	if !c.retire(editor, leaving...) {
		return
	}
	time.Sleep(time.Hour)
	p := c.with()
	report, _ := repair.Run(c.t.Context(), p.Store, repair.Options{}) // the read shows what it achieved
	if _, err := st.Read(c.t.Context(), p.Store, "key"); err != nil {
		c.t.Fatalf("the edit has retired a member that the object needed, and repair counts %d lost: %v", report.Lost, err)
	}
}

// This is TestReplacingOneMemberKeepsAnObjectThatARefillLeftOut, with an editor that knows that it has not seen all markers.
func TestAnEditThatCannotListTheMarkersWalksThePool(t *testing.T) {
	t.Parallel()
	for _, listed := range []bool{true, false} {
		t.Run(fmt.Sprint("listed=", listed), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.without(northAnd13...).Store, "key", newData)
				time.Sleep(time.Hour)
				c.wipe(9)
				_, _ = repair.Run(t.Context(), c.without(10).Store, repair.Options{}) // it cannot decode the object
				time.Sleep(time.Hour)
				st.Expect(t, c.with().Store, "key", newData)
				editor := c.with()
				if !listed {
					editor.Set(c.on(faulty.List, "pending", c.markerHolders(), failure))
					t.Log("markers on", c.markerHolders(), editor.Health(t.Context()).Warnings)
				}
				c.expectRetiringKeeps(editor, 10)
			})
		})
	}
}

// A loss marker takes the place of those that named members, and stays for a while when the object is back.
func TestAnEditKeepsAnObjectThatWasTakenForLost(t *testing.T) {
	t.Parallel()
	for _, edit := range []bool{false, true} {
		t.Run(fmt.Sprint("edit=", edit), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.without(0, 1, 2, 12, 13).Store, "key", newData)
				time.Sleep(time.Hour)
				c.wipe(3)
				reveal := c.hide(10)
				report, err := repair.Run(t.Context(), c.with().Store, repair.Options{Group: "north"})
				t.Logf("the refill counts %d lost: %v", report.Lost, err)
				reveal()
				time.Sleep(time.Hour)
				if edit {
					c.expectRetiringKeeps(c.with(), 10)
				}
				st.Expect(t, c.with().Store, "key", newData)
			})
		})
	}
}

// The walk must not count on a shard that the pool knows to be of no use.
func TestAnEditCountsNoShardThatIsKnownToBeUseless(t *testing.T) {
	t.Parallel()
	for _, shard := range []string{"missing", "rotten", "truncated", "unreadable"} {
		t.Run(shard, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.without(northAnd13...).Store, "key", newData)
				time.Sleep(time.Hour)
				var rules []faulty.Rule
				switch f := c.files(9, "shards", "key")[0]; shard {
				case "missing":
					c.member(9).Remove("/shards/")
				case "rotten":
					c.rotShards(9)
				case "truncated":
					f.Data = f.Data[:10]
					c.member(9).Write(f)
				case "unreadable":
					rules = append(rules, when(func(r faulty.Request) bool { return r.Op == faulty.Get && c.among(r, 9) }, failure))
				}
				reader := c.with(rules...)
				st.Expect(t, reader.Store, "key", newData)
				st.Must(t, reader.Flush(t.Context()))
				time.Sleep(time.Minute)
				editor := c.with(rules...)
				t.Log("member 9 is", editor.Health(t.Context()).Members[9].State)
				if !c.retire(editor, 10) {
					return
				}
				p := c.with(rules...)
				report, _ := repair.Run(t.Context(), p.Store, repair.Options{}) // the read shows what it achieved
				if _, err := st.Read(t.Context(), p.Store, "key"); err != nil {
					t.Fatalf("the edit has retired a member that the object needed, and repair counts %d lost: %v", report.Lost, err)
				}
			})
		})
	}
}

func TestAnEditKeepsAnIncompletePackAndItsTables(t *testing.T) {
	playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
		objects := packedSample(40, 2000)
		objects.mustEncode(t, c.knowingDown(northAnd13).Store)
		time.Sleep(time.Hour)
		if c.retire(c.with(), 4, 5, 9) {
			t.Error("the edit has retired members that the pack needed")
		}
		if !c.retire(c.with(), 4, 5) {
			t.Error("a safe edit is refused")
		}
		c.repair(repair.Options{})
		objects.expect(t, c.without(6, 7, 8, 9, 10, 11).Store, 1)
	})
}

// The edit leaves a dead writer's proposal too few shards, but nobody can tell while a member is away.
func TestAProposalThatAnEditHasSpoiledBlocksItsKeyOnlyWhileAMemberIsAway(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		dead := c.knowingDown(northAnd13, named(faulty.Put, objectRecords, failure))
		expectError(t, swap(t.Context(), dead.Store, "key", nil, newData), store.ErrUnavailable)
		dead.kill()
		time.Sleep(time.Hour)
		if !c.retire(c.with(), 9, 10) {
			t.Fatal("a write that failed holds up an edit")
		}
		c.repair(repair.Options{})
		time.Sleep(time.Hour)
		expectError(t, swap(t.Context(), c.without(0).Store, "key", nil, oldData), store.ErrUnavailable)
		st.Must(t, swap(t.Context(), c.with().Store, "key", nil, oldData))
		st.Expect(t, c.with().Store, "key", oldData)
	})
}

// Damage markers must not make a readable object look beyond repair, which waives the edit's check.
func TestAnEditKeepsAReadableObjectThatHasDamageMarkers(t *testing.T) {
	t.Parallel()
	for _, damage := range []string{"none", "predecessor", "stripes"} {
		t.Run(damage, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				data, rotten := st.Bytes(3, 3*stripe), []int{4, 5, 9}
				read := func(want []byte) {
					reader := c.with()
					st.Expect(t, reader.Store, "key", want)
					st.Must(t, reader.Flush(t.Context()))
				}
				if damage == "predecessor" {
					st.Put(t, c.direct, "key", oldData)
					c.rotShards(rotten...)
					read(oldData)
				}
				st.Put(t, c.without(northAnd13...).Store, "key", data)
				time.Sleep(time.Hour)
				if damage == "stripes" {
					for i, position := range rotten {
						f := c.files(position, "shards", "key")[0]
						f.Data = slices.Clone(f.Data)
						f.Data[i*sealedBlock] ^= 1
						c.member(position).Write(f)
					}
				}
				read(data)
				time.Sleep(time.Minute)
				c.expectRetiringKeeps(c.with(), 6, 10, 11)
			})
		})
	}
}
