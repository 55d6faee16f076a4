package collect_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/s3/member"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

func TestTheDeletionsOfARemovedSourceAreForgottenWithTheHistory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cloud, config := t.Context(), new(memory.Cloud), memory.Addressed(locals3.Layout("test", locals3.ThreeSite()))
		config.Sources = []pool.Source{{Name: "inbox", Location: pool.Location{Prefix: "in/"}, TargetBucket: et.Bucket}}
		options := admin.Options{Initialise: true}
		options.Members.Wrap = func(at pool.Location, _ member.Bucket) member.Bucket { return cloud.At(at) }
		a, err := admin.Open(ctx, config, options)
		et.Must(t, err)
		defer func() { et.Must(t, a.Close(ctx)) }()
		et.Must(t, a.Store.CreateBucket(ctx, et.Bucket))
		for key, source := range map[string]string{"in/needed": "inbox", "in/removed": "former", "outside": "inbox"} {
			_, err := a.Store.Put(ctx, et.Bucket, key, strings.NewReader("a"), 1, store.PutOptions{Origin: state.MarkOf(source)})
			et.Must(t, err)
			et.Must(t, a.Store.Delete(ctx, et.Bucket, key))
		}
		for _, want := range []string{"in/needed in/removed outside ", "in/needed "} {
			time.Sleep(2 * day)
			_, err := collect.Run(ctx, a, collect.Options{History: 3 * day})
			et.Must(t, err)
			v, err := a.Log.Committed(ctx)
			et.Must(t, err)
			got := ""
			for all := v.Dismissals(et.Bucket, "", ""); ; {
				name, d, err := all.Next(ctx)
				et.Must(t, err)
				if d == nil {
					break
				}
				got += name + " "
			}
			if got != want {
				t.Errorf("the pool remembers %q, want %q", got, want)
			}
		}
	})
}
