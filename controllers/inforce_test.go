package controllers

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

func threeSiteConfig() pool.Config {
	config := locals3.Layout("test", locals3.ThreeSite())
	config.Gateway = pool.Gateway{}
	for i := range config.Backends {
		config.Backends[i].Endpoint = "http://" + config.Backends[i].Name
	}
	return config
}

func TestPodsGetOnlyWhatIsSeenToWork(t *testing.T) {
	unchanged := func(*pool.Config) {}
	newKeys := func(c *pool.Config) { c.Backends[0].Keys.SecretAccessKey = "new" }
	newCA := func(c *pool.Config) { c.Backends[0].CABundle = []byte("new") }
	move := func(c *pool.Config) {
		c.Backends[0].Endpoint, c.Backends[0].Keys.SecretAccessKey = "http://orient", "new"
	}
	spare := func(c *pool.Config) { c.Groups[0].Members[2] = pool.Location{Backend: "west", Bucket: "spare"} }
	for name, test := range map[string]struct {
		// These change the accepted manifest into the spec, the members' record and the pods' manifest.
		wanted, recorded, given func(*pool.Config)
		members                 []change
		editErr                 error
		held                    []string
	}{
		"keys that work":        {newKeys, unchanged, newKeys, nil, nil, nil},
		"keys that mostly work": {newKeys, unchanged, newKeys, []change{members("east-1", admin.StateCredentialsRefused, 0)}, nil, nil},
		"keys that are refused": {newKeys, unchanged, unchanged, []change{members("east", admin.StateCredentialsRefused, 0)}, nil, []string{"east"}},
		"a wrong CA":            {newCA, unchanged, unchanged, []change{members("east", admin.StateUnreachable, 0)}, nil, []string{"east"}},
		"a site that is down":   {unchanged, unchanged, unchanged, []change{members("east", admin.StateUnreachable, 0)}, nil, nil},
		"a move":                {move, move, move, nil, nil, nil},
		"a refused move":        {move, unchanged, unchanged, nil, admin.ErrUnsafeEdit, nil},
		"a refused grace":       {func(c *pool.Config) { c.Grace = time.Minute }, unchanged, unchanged, nil, admin.ErrUnsafeEdit, nil},
		"a spare took over":     {unchanged, spare, spare, nil, nil, nil},
		"its backend is not listed": {
			unchanged, func(c *pool.Config) { c.Groups[0].Members[2].Backend = "vault" }, unchanged, nil, nil, nil,
		},
	} {
		accepted, want, recorded, given := threeSiteConfig(), threeSiteConfig(), threeSiteConfig(), threeSiteConfig()
		test.wanted(&want)
		test.recorded(&recorded)
		test.given(&given)
		seen := &maintain.Observation{Goal: &maintain.Goal{Want: want}, InForce: recorded, EditErr: test.editErr}
		got, held := maintain.InForce(&situationWith(test.members).Pool.Status, seen, &accepted)
		if !reflect.DeepEqual(got, given) || !slices.Equal(held, test.held) {
			t.Errorf("%s: held %q and gave %+v", name, held, got)
		}
	}
}
