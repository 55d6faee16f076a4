package gateway

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// access is one immutable set of keys and its certificate. To versitygw the
// read-write key is the root account, and access is the IAM service that knows
// the read-only ones.
type access struct {
	auth.IAMServiceSingle
	owner   middlewares.RootUserConfig
	readers map[string]string
	tls     *tls.Config
}

// CheckAccess returns the error, if any, that New would for these keys and this
// certificate. It needs no store.
func CheckAccess(config pool.Gateway) error {
	_, err := newAccess(config)
	return err
}

func newAccess(config pool.Gateway) (*access, error) {
	if err := checkKeys(config.Keys); err != nil {
		return nil, fmt.Errorf("the gateway's read-write key: %w", err)
	}
	a := &access{
		owner:   middlewares.RootUserConfig{Access: config.Keys.AccessKeyID, Secret: config.Keys.SecretAccessKey},
		readers: map[string]string{},
	}
	for i, keys := range config.ReadOnlyKeys {
		if err := checkKeys(keys); err != nil {
			return nil, fmt.Errorf("the gateway's read-only key %d: %w", i+1, err)
		}
		if _, taken := a.readers[keys.AccessKeyID]; taken || keys.AccessKeyID == a.owner.Access {
			return nil, fmt.Errorf("the gateway's read-only key %d has the AWS_ACCESS_KEY_ID of another key; give each its own", i+1)
		}
		a.readers[keys.AccessKeyID] = keys.SecretAccessKey
	}
	if len(config.TLSCert)+len(config.TLSKey) > 0 {
		certificate, err := tls.X509KeyPair(config.TLSCert, config.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("the gateway's tls.crt and tls.key must be a PEM certificate and its key: %w", err)
		}
		a.tls = &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{certificate}}
	}
	return a, nil
}

func checkKeys(keys pool.Keys) error {
	switch {
	case keys.AccessKeyID == "" || keys.SecretAccessKey == "":
		return errors.New("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; there is no anonymous access")
	case strings.ContainsAny(keys.AccessKeyID, "/,= \t\r\n"):
		return errors.New("AWS_ACCESS_KEY_ID has a slash, comma, equals sign, space or line break, which a signature cannot carry; remove it")
	}
	return nil
}

// GetUserAccount implements auth.IAMService.
func (a *access) GetUserAccount(id string) (auth.Account, error) {
	secret, ok := a.readers[id]
	if !ok {
		return auth.Account{}, auth.ErrNoSuchUser
	}
	return auth.Account{Access: id, Secret: secret, Role: auth.RoleUser}, nil
}

// authenticate checks the signature. A body that is not an upload is read and
// checked here; an upload's is checked as it is read.
func (r *request) authenticate(op *operation) error {
	a, streams := r.access, op.body == upload
	var err error
	switch {
	case utils.IsPresignedURLAuth(r.signed):
		r.presigned = true
		err = middlewares.VerifyPresignedV4Signature(a.owner, a, Region, streams)(r.signed)
	case r.Header.Get("Authorization") != "":
		needsPayloadHash := r.Method != http.MethodHead
		err = middlewares.VerifyV4Signature(a.owner, a, Region, streams, needsPayloadHash, false)(r.signed)
	default:
		return s3err.GetAPIError(s3err.ErrAccessDenied)
	}
	if r.in.failure() != nil {
		return r.in.failure() // the cause of any mismatch
	}
	return err
}

func (r *request) authorize() error {
	account, _ := utils.ContextKeyAccount.Get(r.signed).(auth.Account)
	if r.writes() && account.Access != r.access.owner.Access {
		return s3err.GetAPIError(s3err.ErrAccessDenied)
	}
	for _, name := range []string{"X-Amz-Expected-Bucket-Owner", "X-Amz-Source-Expected-Bucket-Owner"} {
		if expected := r.Header.Get(name); expected != "" && expected != r.access.owner.Access {
			return s3err.GetAPIError(s3err.ErrAccessDenied)
		}
	}
	return nil
}
