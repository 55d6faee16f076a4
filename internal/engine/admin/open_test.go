package admin_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

func TestAGatewayStartsInTenRoundTrips(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		for _, roundTrip := range []time.Duration{10 * time.Millisecond, 80 * time.Millisecond} {
			t.Run(fmt.Sprint(encrypted, roundTrip), func(t *testing.T) {
				inWorld(t, encrypted, func(t *testing.T, w *world) { expectQuickStart(t, w, roundTrip) })
			})
		}
	}
}

func expectQuickStart(t *testing.T, w *world, roundTrip time.Duration) {
	earlier, err := w.try(t.Context(), nil, func(o *admin.Options) { o.Log.Lease, o.Log.TailEntries = true, 8 })
	et.Must(t, err)
	for i := range 20 {
		earlier.put(t, fmt.Sprint(i))
	}
	earlier.replace(t, 0)
	w.config = earlier.Config()
	et.Must(t, earlier.Close(t.Context()))
	time.Sleep(time.Minute)

	distant := func(faulty.Request) faulty.Fault {
		return faulty.Fault{Before: func(ctx context.Context) error { return fn.Sleep(ctx, roundTrip) }}
	}
	started := time.Now()
	gateway, err := w.try(t.Context(), distant, func(o *admin.Options) { o.Log.Lease = true })
	et.Must(t, err)
	if trips := time.Since(started) / roundTrip; trips != 2 {
		t.Errorf("opening took %d round trips", trips)
	}
	_, err = gateway.Log.Committed(t.Context())
	et.Must(t, err)
	if trips := time.Since(started) / roundTrip; trips > 10 {
		t.Errorf("the first view took %d round trips", trips)
	}
}

func TestOpenRefusesWhatIsNotThisPool(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		id := w.open(nil).ID()
		otherCode := *w
		otherCode.config.Code.K = 3
		if _, err := otherCode.open(nil).Reconfigure(t.Context(), otherCode.config, admin.Edit{}); !errors.Is(err, admin.ErrReshape) {
			t.Errorf("following another code gives %v", err)
		}

		known := w.beside("other/")
		known.config.ID = id
		_ = known.refuses(fault.ErrUnavailable)

		stranger := w.beside("other/")
		stranger.config.Groups[0].Members[0].Prefix = ""
		_ = stranger.refuses(admin.ErrMismatch)

		pinned := *w
		pinned.config.Format = 2
		if err := pinned.refuses(format.ErrInvalid); !strings.Contains(err.Error(), "remove the field") {
			t.Errorf("the step is not given: %v", err)
		}

		w.config.ID = id
		for position, bucket := range w.buckets() {
			// One good copy is enough, wherever it is.
			w.open(nil)
			f := bucket.Files("/epoch.")[0]
			f.Data = bytes.Replace(f.Data, []byte(`"format":3`), []byte(`"format":4`), 1)
			w.member(position).Write(f)
		}
		failure, ok := errors.AsType[*admin.OpenError](w.refuses(format.ErrFormat))
		if !ok || !failure.Found || !strings.Contains(failure.Members[0].Detail, "format") {
			t.Fatalf("the pool's own members are not explained: %+v", failure)
		}
	})
}

func TestAMissingOrWrongKeyIsRefused(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		plain := newWorld(t, false)
		plain.config.Encryption = w.config.Encryption
		_ = plain.refuses(admin.ErrNotEncrypted)

		c := w.open(nil)
		for given, want := range map[*pool.Encryption]error{
			nil: admin.ErrKeyNeeded, {}: admin.ErrKeyNeeded, {Key: pool.NewKey(), Previous: pool.NewKey()}: admin.ErrWrongKey,
		} {
			w.config.Encryption = given
			_ = w.refuses(want)
			if err := c.CheckKey(given); !errors.Is(err, want) {
				t.Errorf("CheckKey gives %v, want %v", err, want)
			}
		}
	})
}

func TestSparesThatServeOtherPoolsDoNotStopANewOne(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		w := blankWorld(t, false)
		for _, prefix := range []string{"a/", "b/"} {
			other := w.beside(prefix)
			other.initialise()
			w.config.Spares = append(w.config.Spares, other.location(0))
		}
		w.expectNew(w.initialise())
	})
}

func fileOf(d *format.Descriptor) memory.File {
	return memory.File{Name: d.Mark().Name(), Data: d.Encode()}
}

func TestFormat3OutranksOlderOnesWhichMustBeImported(t *testing.T) {
	inWorld(t, false, func(t *testing.T, w *world) {
		c := w.open(nil)
		own := c.Pool.Newest().Descriptor
		old := *own
		old.Format, old.Epoch, old.Floor = 2, 7, 7
		for _, bucket := range w.buckets() {
			bucket.Write(fileOf(&old))
		}
		later := w.open(nil)
		later.Pool.FollowPublished(t.Context(), later.Pool.Newest().Members)
		if d := later.Pool.Newest().Descriptor; d.Mark() != own.Mark() {
			t.Fatalf("it follows epoch %d of format %d", d.Epoch, d.Format)
		}

		for _, bucket := range w.buckets() {
			bucket.Remove(own.Mark().Name())
		}
		_ = w.refuses(admin.ErrOldFormat)
		p, err := admin.Discover(t.Context(), w.config, w.options(new(faulty.Injector)))
		et.Must(t, err)
		if d := p.Newest().Descriptor; d.Mark() != old.Mark() || !p.Newest().Members[0].Status().Joined() {
			t.Errorf("it found epoch %d, and the status %+v", d.Epoch, p.Newest().Members[0].Status())
		}
		et.Must(t, p.Close(t.Context()))

		fence := old
		fence.Format, fence.Epoch, fence.Importing = format.Log, 8, true
		w.member(0).Write(fileOf(&fence))
		_ = w.refuses(admin.ErrOldFormat)
	})
}

func TestAMemberCannotSwapInADescriptor(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		own := w.open(nil).Pool.Newest().Descriptor
		for _, claimed := range []int{format.Log, 99} {
			forged := *own
			forged.SetKeyring(format.Keyring{Pool: own.Pool})
			forged.Format, forged.Epoch = claimed, 9
			w.member(0).Write(fileOf(&forged))
			if d := w.open(nil).Pool.Newest().Descriptor; d.Epoch != 1 {
				t.Fatalf("the forgery of format %d is in force", claimed)
			}
		}
	})
}

func TestAnOutdatedManifestLeadsToTheMembersInService(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		c := w.open(nil)
		c.put(t, "key")
		c.replace(t, 0)
		first := w.member(0).Files("/epoch.")
		second := c.replace(t, 0)
		et.Must(t, c.Close(t.Context()))
		// Only a member that the manifest lacks knows of the second edit.
		for _, bucket := range w.buckets() {
			bucket.Remove("/epoch.")
			bucket.Write(first...)
		}
		later := w.open(nil)
		if m := later.at(0); m.Location != second || !m.Status().Witness {
			t.Fatalf("position 0 is %s, with the status %+v", m, m.Status())
		}
		later.expect(t, "key")
	})
}

func TestMembersThatHangDoNotHoldUpAStart(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		hang := faulty.NewGate()
		defer hang.Open()
		started := time.Now()
		w.open(faultIf(faulty.Fault{Before: hang.Hold}, func(r faulty.Request) bool {
			return r.Member == w.location(5) || r.Member == w.location(0) && r.Op == faulty.Get
		}))
		if took := time.Since(started); took > 2*time.Second {
			t.Errorf("it took %s of virtual time", took)
		}
	})
}

func (w *world) recoverFrom(ctx context.Context, position int, injector *faulty.Injector) (pool.Config, error) {
	from := w.location(position)
	backend, _ := w.config.Backend(from.Backend)
	return admin.Recover(ctx, backend, from.Bucket, from.Prefix, w.config.Encryption, w.options(injector))
}

func TestOneMemberGivesTheManifest(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		c := w.open(nil)
		c.replace(t, 0)
		got, err := w.recoverFrom(t.Context(), 0, new(faulty.Injector))
		et.Must(t, err)
		if want := c.Config(); got.ID != want.ID || got.Format != format.Log || !reflect.DeepEqual(got.Groups, want.Groups) || !reflect.DeepEqual(got.Code, want.Code) {
			t.Errorf("it gives %+v, want %+v", got, want)
		}
		w.member(1).Remove("")
		if _, err := w.recoverFrom(t.Context(), 1, new(faulty.Injector)); !errors.Is(err, admin.ErrUninitialised) {
			t.Errorf("an empty member gives %v", err)
		}
	})
}

func TestAPoolWithNoDescriptorIsGuessedGivenItsKey(t *testing.T) {
	inWorld(t, true, func(t *testing.T, w *world) {
		c := w.open(nil)
		c.put(t, "key")
		et.Must(t, c.Close(t.Context()))
		for position, bucket := range w.buckets() {
			bucket.Remove("/control/")
			if position != 1 {
				bucket.Remove("/wrapped/")
			}
		}
		first := w.location(0)
		slices.Reverse(w.config.Groups[0].Members)
		a, guessed, err := admin.OpenReadOnly(t.Context(), w.config, w.options(new(faulty.Injector)))
		et.Must(t, err)
		if d := a.Pool.Newest().Descriptor; !guessed || d.Format != format.Log || d.Members[0].Location != first || d.Keyring().NameTag("x") != c.Pool.Keyring.NameTag("x") {
			t.Errorf("it guessed %+v", d)
		}
		et.Must(t, a.Close(t.Context()))
		w.config.Encryption = &pool.Encryption{Key: pool.NewKey()}
		if _, _, err := admin.OpenReadOnly(t.Context(), w.config, w.options(new(faulty.Injector))); !errors.Is(err, admin.ErrWrongKey) {
			t.Errorf("another key gives %v", err)
		}
	})
}

func TestAReadOnlyProcessReadsAndChangesNothing(t *testing.T) {
	for name, restrict := range map[string]func(admin.Options) admin.Options{"read-only": admin.ReadOnly, "only probing": admin.OnlyProbing} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, false, func(t *testing.T, w *world) {
				writer := w.open(nil)
				writer.put(t, "key")
				et.Must(t, writer.Close(t.Context()))
				w.member(0).Remove("")
				w.member(1).Remove("/epoch.")
				before := w.names("")
				c, err := w.try(t.Context(), nil, func(o *admin.Options) { *o = restrict(*o) })
				et.Must(t, err)
				c.expect(t, "key")
				if _, err := c.Join(t.Context(), c.at(0)); err == nil {
					t.Error("it has joined a member")
				}
				et.Must(t, c.Close(t.Context()))
				if after := w.names(""); !slices.Equal(after, before) {
					t.Errorf("the members had %q, and have %q", before, after)
				}
			})
		})
	}
}
