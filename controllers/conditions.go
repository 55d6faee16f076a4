package controllers

import (
	"errors"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/jobs/check"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
)

// The reasons of Ready, Reconciling and Stalled. docs/reference/conditions.md explains each.
const (
	reasonServing           = "Serving"
	reasonProbing           = "Probing"
	reasonInitialised       = "Initialised"
	reasonAdopted           = "Adopted"
	reasonWaitingForMembers = "WaitingForMembers"
	reasonSecretMissing     = "SecretMissing"
	reasonInvalidSpec       = "InvalidSpec"
	reasonInvalidCode       = "InvalidCode"
	reasonWrongKey          = "WrongKey"
	reasonMismatch          = "Mismatch"
	reasonUnknownFormat     = "UnknownFormat"
	reasonAlreadyManaged    = "AlreadyManaged"
	reasonUnsafeEdit        = "UnsafeEdit"
	reasonUnsafeBucket      = "UnsafeBucket"
	reasonEditPending       = "EditPending"
	reasonImporting         = "Importing"
	reasonImportFailed      = "ImportFailed"
	reasonFormatPinned      = "FormatPinned"
	reasonUnavailable       = "Unavailable"
	reasonReadOnly          = "ReadOnly"
	reasonGatewayFailed     = "GatewayFailed"
	reasonGatewayStarting   = "GatewayStarting"
	reasonGatewayUpdating   = "GatewayUpdating"
	reasonDeleting          = "Deleting"
	reasonDeletionBlocked   = "DeletionBlocked"
	reasonDeletionFailed    = "DeletionFailed"
)

// verdict is Ready, Reconciling and Stalled, which share one reason.
type verdict struct {
	ready, reconciling, stalled bool
	reason, message             string
	// quotesBackend is set if the message holds an error from a backend.
	quotesBackend bool
}

func waitingf(reason, format string, args ...any) verdict {
	return verdict{reconciling: true, reason: reason, message: fmt.Sprintf(format, args...)}
}

func stalledf(reason, format string, args ...any) verdict {
	return verdict{stalled: true, reason: reason, message: fmt.Sprintf(format, args...)}
}

func (v verdict) quoting() verdict {
	v.quotesBackend = true
	return v
}

// judge names the first thing that stands between the pool and its spec.
func judge(status *v1alpha1.LRCPoolStatus, known facts) verdict {
	seen := known.seen
	switch {
	case known.deletion != nil:
		return *known.deletion
	case known.specErr != nil:
		return judgeSpec(status, known)
	case known.rival != "":
		return alreadyManaged(known.rival)
	case known.adoptionErr != nil:
		return stalledf(reasonMismatch, "%v", known.adoptionErr)
	case seen == nil:
		return waitingf(reasonProbing, "checking the code and probing the members")
	case known.former != nil && errors.Is(seen.Err, admin.ErrUninitialised):
		return stalledf(reasonMismatch, "%v", known.former.contradictedBy("the buckets are empty"))
	case seen.Err != nil:
		return judgeOpening(status, seen.Err)
	case seen.Goal.Want.ID == "" && seen.Adopted:
		return waitingf(reasonAdopted, "the members already hold pool %s", seen.Health.ID)
	case seen.Goal.Want.ID == "":
		return waitingf(reasonInitialised, "the members now hold pool %s", seen.Health.ID)
	case seen.Imported != nil:
		return judgeImport(seen.Imported, known.gateway)
	case seen.KeyErr != nil:
		return stalledf(reasonWrongKey, "the pool runs as before: %v", seen.KeyErr)
	case errors.As(seen.EditErr, new(maintain.CodeError)):
		return stalledf(reasonInvalidCode, "the pool keeps its shape: %v", seen.EditErr)
	case seen.EditRefused():
		return stalledf(reasonUnsafeEdit, "the pool keeps its members: %v", seen.EditErr).quoting()
	case !seen.Health.Readable:
		return waitingf(reasonUnavailable, "too few members answer to read. %s", maintain.DescribeMembers(status.Members, true))
	case !seen.Health.Writable:
		return waitingf(reasonReadOnly, "too few members take writes. %s", maintain.DescribeMembers(status.Members, true))
	case seen.EditErr != nil:
		return waitingf(reasonEditPending, "the edit is not yet recorded on the members: %v", seen.EditErr).quoting()
	}
	return judgeGateway(known)
}

func alreadyManaged(rival string) verdict {
	return stalledf(reasonAlreadyManaged, "these members are managed by the LRCPool %s; use other buckets, or delete that pool with deletionPolicy Retain", rival)
}

func judgeSpec(status *v1alpha1.LRCPoolStatus, known facts) verdict {
	reason := reasonInvalidSpec
	if errors.Is(known.specErr, errPinned) {
		reason = reasonFormatPinned
	}
	if errors.Is(known.specErr, manifest.ErrNoSecret) {
		reason = reasonSecretMissing
		if status.PoolID == "" && !errors.Is(known.specErr, manifest.ErrNoEncryptionKey) {
			// kubectl apply may simply not have come to the Secret yet.
			return waitingf(reason, "%v", known.specErr)
		}
	}
	switch {
	case known.seen == nil:
		return stalledf(reason, "%v", known.specErr)
	case known.seen.Imported != nil:
		return stalledf(reason, "the import goes on, since the former gateways have been stopped already, but the spec is at fault: %v", known.specErr)
	case known.seen.Older:
		return stalledf(reason, "the pool is not imported, so it keeps its gateway pods and gets no Jobs: %v", known.specErr)
	case !known.seen.Health.Writable:
		return stalledf(reason, "too few members answer to serve on the last valid manifest, and the spec is at fault: %v", known.specErr)
	}
	return stalledf(reason, "the pool runs on its last valid manifest: %v", known.specErr)
}

func judgeOpening(status *v1alpha1.LRCPoolStatus, err error) verdict {
	_, invalid := errors.AsType[maintain.CodeError](err)
	switch {
	case invalid:
		return stalledf(reasonInvalidCode, "%v", err)
	case errors.Is(err, admin.ErrKeyNeeded), errors.Is(err, admin.ErrWrongKey), errors.Is(err, admin.ErrNotEncrypted):
		return stalledf(reasonWrongKey, "%v", err)
	case errors.Is(err, admin.ErrMismatch):
		return stalledf(reasonMismatch, "%v", err).quoting()
	case errors.Is(err, check.ErrUnsafe):
		return stalledf(reasonUnsafeBucket, "%v", err)
	case errors.Is(err, format.ErrInvalid):
		return stalledf(reasonInvalidSpec, "%v", err)
	case errors.Is(err, format.ErrFormat):
		return stalledf(reasonUnknownFormat, "%v", err).quoting()
	case status.PoolID != "":
		return waitingf(reasonUnavailable, "%v", err).quoting()
	}
	// Before initialisation an empty member is as it should be.
	blocking := slices.DeleteFunc(slices.Clone(status.Members), func(m v1alpha1.MemberStatus) bool { return admin.State(m.State).Empty() })
	if which := maintain.DescribeMembers(blocking, true); which != "" {
		return waitingf(reasonWaitingForMembers, "a new pool needs every member to answer and be empty. %s", which)
	}
	return waitingf(reasonWaitingForMembers, "%v", err).quoting()
}

func judgeGateway(known facts) verdict {
	obstacle := ""
	if known.gateway.obstacle != "" {
		obstacle = ": " + known.gateway.obstacle
	}
	switch {
	case apierrors.IsInvalid(known.gatewayErr):
		return stalledf(reasonGatewayFailed, "%v", known.gatewayErr)
	case known.gatewayErr != nil:
		return waitingf(reasonGatewayFailed, "%v", known.gatewayErr)
	case !known.gateway.available:
		return waitingf(reasonGatewayStarting, "no gateway pod is ready%s", obstacle)
	case !known.gateway.current:
		return verdict{ready: true, reconciling: true, reason: reasonGatewayUpdating, message: "the gateway serves while its pods are replaced" + obstacle}
	}
	return verdict{ready: true, reason: reasonServing, message: "the gateway serves reads and writes"}
}

// judgeImport is for a pool that still has the former release's gateways.
func judgeImport(status *v1alpha1.ImportStatus, gateway gatewayState) verdict {
	v := waitingf(reasonImporting, "the pool is being imported into format 3, and its gateways answer nothing until that is done")
	switch {
	case status.Stage != v1alpha1.ImportCopying:
	case gateway.available:
		v.ready, v.message = true, "the former gateway pods serve while the pool is imported into format 3"
	default:
		v.message = "the pool is being imported into format 3, and gets its gateway pods once that is done"
	}
	if status.LastFailure != "" {
		v.reason, v.message = reasonImportFailed, fmt.Sprintf("%s; the last attempt failed: %s", v.message, status.LastFailure)
	}
	return v
}
