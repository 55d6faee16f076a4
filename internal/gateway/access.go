package gateway

import (
	"cmp"
	"crypto/hmac"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// access is one immutable version of the gateway's part of the manifest. To
// versitygw the read-write key is the root account, and access is the IAM
// service that knows the others.
type access struct {
	auth.IAMServiceSingle
	owner middlewares.RootUserConfig
	// accounts are all the keys, by their IDs.
	accounts map[string]account
	// public is what a request with no signature may read.
	public  rights
	tls     *tls.Config
	domains []string
	buckets []declaration
	// suspended says that there are no accounts, because the manifest cannot be read.
	suspended bool
}

type account struct {
	keys   pool.Keys
	rights rights
}

// CheckAccess returns the error, if any, that New would for these keys and this
// certificate. It needs no store.
func CheckAccess(config pool.Gateway) error {
	_, err := newAccess(config)
	return err
}

func newAccess(config pool.Gateway) (*access, error) {
	a := &access{
		owner:    middlewares.RootUserConfig{Access: config.Keys.AccessKeyID, Secret: config.Keys.SecretAccessKey},
		accounts: map[string]account{},
		public:   publicRights(config.Buckets...),
		domains:  config.Domains,
	}
	for i, bucket := range config.Buckets {
		d, err := newDeclaration(bucket)
		if err != nil {
			return nil, fmt.Errorf("spec.buckets[%d].lifecycle: %w", i, err)
		}
		a.buckets = append(a.buckets, d)
	}
	if err := a.add(config.Keys, rights{ownsAll: true}); err != nil {
		return nil, fmt.Errorf("the gateway's read-write key: %w", err)
	}
	for i, keys := range config.ReadOnlyKeys {
		if err := a.add(keys, rights{readsAll: true}); err != nil {
			return nil, fmt.Errorf("the gateway's read-only key %d: %w", i+1, err)
		}
	}
	for i, entry := range config.Access {
		if err := a.add(entry.Keys, rights{grants: entry.Grants}); err != nil {
			return nil, fmt.Errorf("the key of access[%d]: %w", i, err)
		}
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

func (a *access) add(keys pool.Keys, allowed rights) error {
	switch _, taken := a.accounts[keys.AccessKeyID]; {
	case keys.AccessKeyID == "" || keys.SecretAccessKey == "":
		return errors.New("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	case strings.ContainsAny(keys.AccessKeyID, "/,= \t\r\n"):
		return errors.New("AWS_ACCESS_KEY_ID has a slash, comma, equals sign, space or line break, which a signature cannot carry; remove it")
	case taken:
		return errors.New("it has the AWS_ACCESS_KEY_ID of another key; give each its own")
	}
	a.accounts[keys.AccessKeyID] = account{keys, allowed}
	return nil
}

// GetUserAccount implements auth.IAMService.
func (a *access) GetUserAccount(id string) (auth.Account, error) {
	known, ok := a.accounts[id]
	if !ok {
		return auth.Account{}, auth.ErrNoSuchUser
	}
	return auth.Account{Access: id, Secret: known.keys.SecretAccessKey, Role: auth.RoleUser}, nil
}

// accountOf takes the empty ID for a request with no signature.
func (a *access) accountOf(id string) account {
	if id == "" {
		return account{rights: a.public}
	}
	return a.accounts[id]
}

// authenticate checks the signature, and sets the signer. It reads no body, but for the fields of a form.
func (r *request) authenticate(op *operation) error {
	switch {
	case r.access.suspended:
		return errSuspended
	case op == formUpload:
		return r.authenticateForm()
	case r.v2 != nil:
		return r.withLikelyCause(r.authenticateV2())
	case utils.IsPresignedURLAuth(r.signed) || r.Header.Get("Authorization") != "":
		if err := r.authenticateV4(op); err != nil {
			return r.withLikelyCause(err)
		}
		signer, _ := utils.ContextKeyAccount.Get(r.signed).(auth.Account)
		r.signer = signer.Access
		return nil
	case !op.public:
		return errAccessDenied
	}
	r.shared = "anonymous"
	return nil
}

// checkSignature sets the signer, if the signature is what sign makes of the text with that key's secret.
func (r *request) checkSignature(keyID, signature, text string, sign func(secret, text string) string) error {
	known, ok := r.access.accounts[keyID]
	if !ok {
		return s3err.GetInvalidAccessKeyIdErr(keyID)
	}
	if !hmac.Equal([]byte(signature), []byte(sign(known.keys.SecretAccessKey, text))) {
		return s3err.GetSignatureDoesNotMatchErr(keyID, text, signature, utils.HexBytes(text), "", "")
	}
	r.signer = keyID
	return nil
}

// authenticateV4 leaves a reader that checks the body against the signature.
func (r *request) authenticateV4(op *operation) error {
	signedHeaders := r.Header.Get("Authorization") + r.query.Get("X-Amz-SignedHeaders")
	if err := checkCount("signed headers", strings.Count(signedHeaders, ";")+1); err != nil {
		return err
	}
	a, streams := r.access, op.body == upload
	// Unless told to stream, versitygw reads the body to check its hash. It has
	// to refuse chunks outside an upload, and does so before it reads.
	chunks := utils.IsStreamingPayload(r.signed.Get("X-Amz-Content-Sha256"))
	presigned := utils.IsPresignedURLAuth(r.signed)
	if !streams && r.ContentLength != 0 && (presigned || !chunks) {
		streams = true
		if r.ContentLength < 0 {
			// It wants a length for a stream. This one is no allowed body's, so a signed length fails.
			r.signed.Request().Header.Set("Content-Length", strconv.Itoa(maxListBytes+1))
		}
	}
	if presigned {
		const anyRegion = ""
		r.shared = r.query.Get("X-Amz-Signature")
		return cmp.Or(middlewares.VerifyPresignedV4Signature(a.owner, a, anyRegion, streams)(r.signed), r.checkPresignedDate())
	}
	r.signsBody = true
	needsPayloadHash := r.Method != http.MethodHead
	// A pool is in no region, so the one that was signed for is expected. If
	// the header is malformed, the check below says how.
	claimed, _ := utils.ParseAuthorization(r.signed.Get("Authorization"))
	return middlewares.VerifyV4Signature(a.owner, a, claimed.Region, streams, needsPayloadHash, false)(r.signed)
}

// signedBody follows authenticate. It fails unless the body is what was signed, and strips any chunks.
func (r *request) signedBody() (io.Reader, error) {
	body, ok := utils.ContextKeyBodyReader.Get(r.signed).(io.Reader)
	if !ok {
		body = http.NoBody
	}
	hash := r.Header.Get("X-Amz-Content-Sha256")
	if !r.signsBody && hash != "" && !utils.IsUnsignedPaylod(hash) {
		return utils.NewHashReader(body, hash, utils.HashTypeSha256Hex) // nothing has checked it
	}
	return body, nil
}

const (
	// maxClockSkew is what S3 allows a signer's clock.
	maxClockSkew  = 15 * time.Minute
	signatureTime = "20060102T150405Z"
)

// checkPresignedDate adds to versitygw's check of the expiry. Without it, a date
// in the future would stretch a URL's life beyond the limit of a week.
func (r *request) checkPresignedDate() error {
	stated := r.query.Get("X-Amz-Date")
	if date, err := time.Parse(signatureTime, stated); err == nil && time.Until(date) <= maxClockSkew {
		return nil
	}
	return accessDenied("Request is not yet valid: X-Amz-Date is " + stated + ". Check the clock that signed it.")
}
