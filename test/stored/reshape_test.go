package stored

import (
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestImportedPoolsMoveToOtherMembersAndAnotherCode(t *testing.T) {
	for _, stored := range slices.Concat(archives1(), archives2()) {
		stored.play(t, func(t *testing.T, c *copied) {
			a := c.open(t)
			runRepair(t, a)
			want := a.Config()
			want.Code, want.AcceptTolerance = coder.Params{R: 2, Delta: 2, K: 4, N: 6}, 1
			want.Groups = locals3.Layout("test", want.Code).Groups
			for _, group := range want.Groups {
				for i := range group.Members {
					group.Members[i].Prefix = "moved/"
				}
			}
			_, err := a.Reconfigure(t.Context(), want, admin.Edit{Reshape: true})
			st.Must(t, err)
			c.Config = want
			_, err = reshape.Run(t.Context(), a, reshape.Options{})
			st.Must(t, err)
			time.Sleep(pool.DefaultGrace + time.Hour)
			_, err = collect.Run(t.Context(), a, collect.Options{})
			st.Must(t, err)
			if report, err := reshape.Run(t.Context(), a, reshape.Options{}); err != nil || report.Left != nil {
				t.Fatalf("it has not ended: %+v, %v", report.Left, err)
			}
			for _, former := range a.Health(t.Context()).Former {
				c.At(former.Location).Vanish()
			}
			c.loseAndRebuild(t, c.open(t))
			c.maintain(t)
		})
	}
}
