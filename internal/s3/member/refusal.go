package member

import (
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// refusedError keeps what the server said.
type refusedError struct {
	error
	status        int
	code, message string
}

func (e refusedError) Unwrap() error { return e.error }

// Words returns what the server said in refusing a request, or else the whole error.
func Words(err error) string {
	if answer, ok := errors.AsType[refusedError](err); ok {
		return answer.Error()
	}
	return err.Error()
}

// Answered reports whether an error is a server's refusal, and not a failure to reach it.
func Answered(err error) bool { return errors.As(err, new(refusedError)) }

// refusal believes only S3's own error document: a bare 404 may be a proxy's.
func refusal(response *http.Response, body []byte) error {
	var answer minio.ErrorResponse
	if xml.Unmarshal(body, &answer) != nil || answer.Code == "" {
		answer = minio.ErrorResponse{}
	}
	err := refusedError{meaning(response, answer), response.StatusCode, answer.Code, answer.Message}
	if isThrottling(response.StatusCode, answer) {
		return ThrottledError{err, retryAfter(response.Header.Get("Retry-After"))}
	}
	return err
}

func isThrottling(status int, answer minio.ErrorResponse) bool {
	// Garage says 503 to a name that is too long for its database.
	if strings.Contains(answer.Message, "MDB_BAD_VALSIZE") {
		return false
	}
	// A bare 500 or 502 is a proxy whose server is gone, which waiting does not cure.
	return status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests ||
		slices.Contains([]string{"SlowDown", "InternalError", "RequestTimeout", "OperationAborted", "RequestRateLimitExceeded"}, answer.Code)
}

func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(header); err == nil {
		return max(time.Until(at), 0)
	}
	return 0
}

func meaning(response *http.Response, answer minio.ErrorResponse) error {
	switch {
	case response.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return ErrShort
	case response.StatusCode == http.StatusNotFound && (answer.Code == minio.NoSuchKey || answer.Code == minio.NoSuchVersion):
		return ErrNotFound
	case response.StatusCode == http.StatusNotFound && answer.Code == minio.NoSuchBucket:
		return ErrNoBucket
	}
	switch answer.Code {
	case "AccessDenied", "AccountProblem", "AllAccessDisabled", "UserSuspended":
		// Only the message tells a spending cap or a lock from a missing right.
		return fmt.Errorf("%w (%s: %.300q)", ErrRefused, answer.Code, answer.Message)
	case "ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch", "Unauthorized", "XAdminUserNotFound":
		// These messages may quote the keys.
		return fmt.Errorf("%w (%s)", ErrRefused, answer.Code)
	case "PathStyleDomainForbidden", "SecondLevelDomainForbidden":
		return fmt.Errorf("HTTP %d %s: the provider accepts only virtual-host addresses; set the backend's virtualHost", response.StatusCode, answer.Code)
	case "":
		return fmt.Errorf("HTTP %d with no S3 error document", response.StatusCode)
	}
	return fmt.Errorf("HTTP %d %.60s: %.300q", response.StatusCode, answer.Code, answer.Message)
}

// wantsChecksum recognises the refusal of a PUT by a bucket with Object Lock, which has no code of its own.
func wantsChecksum(err error) bool {
	answer, _ := errors.AsType[refusedError](err)
	said := strings.ToLower(answer.code + answer.message)
	return answer.status == http.StatusBadRequest && (strings.Contains(said, "md5") || strings.Contains(said, "checksum"))
}
