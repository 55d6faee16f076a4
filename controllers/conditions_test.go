package controllers

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	kstatus "sigs.k8s.io/cli-utils/pkg/kstatus/status"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

func servingFacts() facts {
	config := locals3.Layout("test", locals3.ThreeSite())
	config.ID = "id"
	return facts{
		seen:    &maintain.Observation{Goal: &maintain.Goal{Want: config}, InForce: config, Health: admin.Health{ID: "id", Readable: true, Writable: true}},
		gateway: gatewayState{available: true, current: true},
	}
}

func TestConditionsAsKstatusReadsThem(t *testing.T) {
	const current, progress, failed = kstatus.CurrentStatus, kstatus.InProgressStatus, kstatus.FailedStatus
	for _, test := range []struct {
		reason string
		want   kstatus.Status
		change func(*facts)
	}{
		{reasonServing, current, func(*facts) {}},
		{reasonServing, current, func(f *facts) { f.jobsErr = errors.New("over quota") }},
		{reasonProbing, progress, func(f *facts) { f.seen = nil }},
		{reasonInvalidSpec, failed, func(f *facts) { f.specErr = errors.New("overlap") }},
		{reasonSecretMissing, failed, func(f *facts) { f.specErr = manifest.ErrNoSecret }},
		{reasonInvalidSpec, failed, func(f *facts) { f.seen.Err = format.ErrInvalid }},
		{reasonUnknownFormat, failed, func(f *facts) { f.seen.Err = format.ErrFormat }},
		{reasonUnavailable, progress, func(f *facts) { f.seen.Err = fault.ErrUnavailable }},
		{reasonReadOnly, progress, func(f *facts) { f.seen.Health.Writable = false }},
		{reasonUnsafeEdit, failed, func(f *facts) { f.seen.EditErr = admin.ErrUnsafeEdit }},
		{reasonEditPending, progress, func(f *facts) { f.seen.EditErr = fault.ErrUnavailable }},
		{reasonFormatPinned, failed, func(f *facts) { f.specErr, f.seen.Older = checkPin(&v1alpha1.LRCPoolSpec{Format: 2}), true }},
		{reasonImporting, progress, func(f *facts) { f.seen.Imported = &v1alpha1.ImportStatus{Stage: v1alpha1.ImportCopying} }},
		{reasonImportFailed, progress, func(f *facts) { f.seen.Imported = &v1alpha1.ImportStatus{LastFailure: "a table is lost"} }},
		{reasonGatewayStarting, progress, func(f *facts) { f.gateway.available = false }},
		{reasonGatewayUpdating, progress, func(f *facts) { f.gateway.current = false }},
		{reasonGatewayFailed, failed, func(f *facts) { f.gatewayErr = apierrors.NewInvalid(schema.GroupKind{}, "gateway", nil) }},
	} {
		t.Run(test.reason, func(t *testing.T) {
			p, known := &pass{pool: healthyPool(), before: &healthyPool().Status, now: ago(0)}, servingFacts()
			test.change(&known)
			p.conclude(known)
			if !because(test.reason)(&p.pool.Status) {
				t.Errorf("conditions %+v", p.pool.Status.Conditions)
			}
			checkKstatus(t, p.pool, test.want)
		})
	}
}

func TestAnErrorThatVariesChangesNoStatus(t *testing.T) {
	p, known := &pass{pool: healthyPool(), before: &healthyPool().Status, now: ago(0)}, servingFacts()
	var statuses [2]string
	for port := range statuses {
		known.seen.Err = fmt.Errorf("read from port %d: %w", port, fault.ErrUnavailable)
		known.seen.Health = admin.Health{Members: []admin.MemberHealth{{State: admin.StateUnreachable, Detail: known.seen.Err.Error()}}}
		p.conclude(known)
		p.before, statuses[port] = p.pool.Status.DeepCopy(), fmt.Sprint(p.pool.Status)
	}
	if statuses[0] != statuses[1] {
		t.Errorf("the status changed:\n%s\n%s", statuses[0], statuses[1])
	}
}

func TestStalledPoolDoesNotHideAnOutage(t *testing.T) {
	known := servingFacts()
	known.specErr = errors.New("overlap")
	checkContains(t, judge(&healthyPool().Status, known).message, "runs on its last valid manifest", "overlap")
	known.seen.Health.Writable = false
	checkContains(t, judge(&healthyPool().Status, known).message, "too few members answer", "overlap")
}

func TestOnlyAnOpenPoolReportsAReplacement(t *testing.T) {
	before, after := healthyPool().Status, healthyPool().Status
	before.Tolerance, before.Members[0].Bucket = new(int32(6)), "spare"
	if events := transitions(&before, &after); len(events) > 0 {
		t.Errorf("an outage gave %v", events)
	}
	after.Tolerance = new(int32(5))
	checkContains(t, fmt.Sprint(transitions(&before, &after)), "MemberReplaced")
}

func TestShortenGivesTextThatSurvivesTheAPIServer(t *testing.T) {
	if got := maintain.Shorten("\xff\n" + strings.Repeat("€", maintain.MaxMessage)); len(got) > maintain.MaxMessage || !utf8.ValidString(got) || !strings.HasPrefix(got, "?; €") {
		t.Errorf("got %d bytes: %q", len(got), got)
	}
}
