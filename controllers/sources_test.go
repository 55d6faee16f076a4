package controllers

import (
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

func TestWhatASourceLeavesBehindReachesTheStatus(t *testing.T) {
	f := newDirectFixture(t)
	f.addSource()
	f.draft.Spec.Sources[0].Prefix = "nothing/"
	f.draft.Spec.Encode.Workers = 2
	f.create()
	p := f.await(healthy, taskIs(encodeOfInbox, 1, v1alpha1.TaskSucceeded))
	want := []string{`source "inbox": nothing was copied, because no key in the bucket "inbox" starts with the prefix "nothing/"`}
	if !slices.Equal(p.Status.Warnings, want) {
		t.Fatalf("the warnings are %q, want %q", p.Status.Warnings, want)
	}

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Sources[0].Prefix = "*" })
	f.await(func(s *v1alpha1.LRCPoolStatus) bool {
		return strings.Contains(strings.Join(s.Warnings, ""), "neither a pattern nor a path")
	})

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Sources[0].Prefix = "" })
	f.await(func(s *v1alpha1.LRCPoolStatus) bool {
		return maintain.FindTask(s, encodeOfInbox).State == v1alpha1.TaskSucceeded && len(s.Warnings) == 0
	})
	f.checkObjects()
}

func TestASourcesWarningsStayWhileItIsCopiedAgain(t *testing.T) {
	p := healthyPool()
	status := &p.Status
	status.Warnings = []string{`source "inbox": it keeps versions`, `source "removed": it is empty`, "another"}
	status.Tasks = []v1alpha1.TaskStatus{{Kind: v1alpha1.TaskEncode, Target: "inbox", State: v1alpha1.TaskRunning}}
	if got := maintain.Warnings(p, servingFacts().seen, nil); !slices.Equal(got, status.Warnings[:1]) {
		t.Errorf("got %q, want %q", got, status.Warnings[:1])
	}
}
