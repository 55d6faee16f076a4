package gateway

import (
	"bytes"
	"encoding/xml"
	"errors"
	"log/slog"
	"net/http"
	"strconv"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/store"
)

// maxErrorBytes is where an error loses its details. They can repeat a
// stranger's request a dozen times over, and stay in memory until they are read.
const maxErrorBytes = 32 << 10

var (
	errUnavailable = s3err.APIError{
		HTTPStatusCode: http.StatusServiceUnavailable,
		Code:           "ServiceUnavailable",
		Description:    "Too few of the pool's members are available. Please try again.",
	}
	errSuspended = s3err.APIError{
		HTTPStatusCode: http.StatusServiceUnavailable,
		Code:           "ServiceUnavailable",
		Description:    "The gateway cannot read its manifest, and so cannot tell which keys are valid. Its log says why.",
	}
	errConflict = s3err.APIError{
		HTTPStatusCode: http.StatusConflict,
		Code:           "ConditionalRequestConflict",
		Description:    "Other conditional writes of this key kept this one out, and it changed nothing. Please try again.",
	}
	errWouldDestroy = accessDenied("This key has the permission Append, and the request would destroy a version or change another key's upload. " +
		"It can overwrite and delete only where versioning is enabled, and with no versionId.")
	errOverQuota = s3err.APIError{
		HTTPStatusCode: http.StatusForbidden,
		Code:           "QuotaExceeded",
		Description:    "The write would put the bucket over its quota, which counts noncurrent versions too. Delete some, or raise the quota in spec.buckets.",
	}
	errRequestTimeout = s3err.APIError{
		HTTPStatusCode: http.StatusBadRequest,
		Code:           "RequestTimeout",
		Description:    "The connection was closed, or the body came too slowly.",
	}
)

func notImplemented(feature string) error {
	return s3err.APIError{
		HTTPStatusCode: http.StatusNotImplemented,
		Code:           "NotImplemented",
		Description:    "This gateway does not support " + feature + ".",
	}
}

func notFound(code, description string) s3err.APIError {
	return s3err.APIError{HTTPStatusCode: http.StatusNotFound, Code: code, Description: description}
}

func badRequest(code, description string) s3err.APIError {
	return s3err.APIError{HTTPStatusCode: http.StatusBadRequest, Code: code, Description: description}
}

// withStatus is for the errors to which versitygw gives another status than S3 does.
func withStatus(code s3err.ErrorCode, status int) s3err.APIError {
	answer := s3err.GetAPIError(code)
	answer.HTTPStatusCode = status
	return answer
}

func accessDenied(description string) s3err.APIError {
	return s3err.APIError{HTTPStatusCode: http.StatusForbidden, Code: "AccessDenied", Description: description}
}

func invalidArgument(name, value, description string) error {
	return s3err.InvalidArgumentError{ArgumentName: name, ArgumentValue: value, Description: description}
}

// explain puts an error in S3's terms.
func (r *request) explain(err error) s3err.S3Error {
	if explained, ok := errors.AsType[s3err.S3Error](err); ok {
		return explained
	}
	_, marker := errors.AsType[*store.MarkerError](err)
	switch {
	case r.Context().Err() != nil:
		return errRequestTimeout // the client left, which is not the pool's fault
	case errors.Is(err, store.ErrLagging):
		lagging := errUnavailable
		lagging.Description = "Too many of the pool's members have lagging listings, so the answer could be stale."
		return lagging
	case errors.Is(err, store.ErrUnavailable):
		return errUnavailable
	case errors.Is(err, store.ErrConflict):
		return errConflict
	case errors.Is(err, store.ErrNoBucket):
		return s3err.GetBucketErr(s3err.ErrNoSuchBucket, r.bucket)
	case errors.Is(err, store.ErrBucketExists):
		return s3err.GetBucketErr(s3err.ErrBucketAlreadyOwnedByYou, r.bucket)
	case errors.Is(err, store.ErrBucketNotEmpty):
		return s3err.GetBucketErr(s3err.ErrBucketNotEmpty, r.bucket)
	case marker && r.versionID() != "":
		return s3err.GetMethodNotAllowedErr(r.Method, "DeleteMarker", nil)
	case errors.Is(err, store.ErrNoVersion):
		return s3err.GetNoSuchVersionErr(r.key, r.versionID())
	case errors.Is(err, store.ErrLocked):
		return s3err.GetAPIError(s3err.ErrObjectLocked)
	case errors.Is(err, store.ErrNoLocking):
		return s3err.GetAPIError(s3err.ErrMissingObjectLockConfiguration)
	case errors.Is(err, store.ErrNeedsVersioning):
		return s3err.GetAPIError(s3err.ErrObjectLockConfigurationNotAllowed)
	case errors.Is(err, store.ErrWouldDestroy):
		return errWouldDestroy
	case errors.Is(err, store.ErrOverQuota):
		return errOverQuota
	case errors.Is(err, store.ErrNoKey):
		return s3err.GetAPIError(s3err.ErrNoSuchKey)
	case errors.Is(err, store.ErrNoUpload):
		return s3err.GetNoSuchUploadErr(r.uploadID())
	case errors.Is(err, store.ErrBodyLength):
		return s3err.GetAPIError(s3err.ErrContentLengthMismatch)
	case errors.Is(err, store.ErrInvalid):
		return badRequest("InvalidArgument", err.Error())
	}
	return s3err.GetAPIError(s3err.ErrInternalError)
}

// fail answers with an error. The log has no query, which may be a signature.
func (r *request) fail(operation string, err error) {
	answer := r.explain(err)
	status, code := answer.StatusCode(), answer.BaseError().Code
	attributes := []any{"operation", operation, "bucket", r.bucket, "key", r.key, "request", r.id, "code", code}
	if code == errUnavailable.Code && !r.access.suspended || status == http.StatusInternalServerError {
		r.server.logger.Log(r.Context(), slog.LevelWarn, "request failed", append(attributes, "error", err)...)
	} else {
		r.server.logger.Log(r.Context(), slog.LevelDebug, "request refused", attributes...)
	}
	r.errorCode = code
	if marker, ok := errors.AsType[*store.MarkerError](err); ok && !r.anonymous() {
		r.describeMarker(marker)
	}
	hostID := ""
	if r.out.status == 0 {
		hostID = utils.NewS3HostID()
		r.out.Header().Set("X-Amz-Id-2", hostID)
		r.out.Header().Set("X-Amz-Bucket-Region", Region)
		r.forgoBody()
	}
	body := answer.XMLBody(r.id, hostID)
	if len(body) > maxErrorBytes {
		body = answer.BaseError().XMLBody(r.id, hostID)
	}
	if r.out.status == 0 {
		r.out.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	r.beginXML(status)
	_, _ = r.out.Write(bytes.TrimPrefix(body, []byte(xml.Header))) // nobody is left to tell
	r.out.status = status                                          // even after keepAlive's 200, count it as the failure that it is
}
