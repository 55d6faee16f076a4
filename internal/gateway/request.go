package gateway

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/store"
)

// request is one S3 request and its response. Its headers and query are the view
// that the signature is checked against, with one value for each name.
type request struct {
	*http.Request
	server      *Server
	store       *store.Store
	access      *access
	id          string
	on          resource
	bucket, key string
	// virtual says that the host names the bucket.
	virtual bool
	// signer, an access key ID, is empty unless a signature holds. rights are none until the request is authorized.
	signer string
	rights rights
	// shared is the same for all who use one presigned URL, one form's policy, or no signature. Otherwise it is empty.
	shared string
	query  url.Values
	// signed is the request as versitygw's functions take it. Its buffers are
	// never reused, so strings that alias them may be kept.
	signed fiber.Ctx
	// signsBody says that versitygw checks the body against the signature, and decodes its chunks.
	signsBody bool
	v2        *signatureV2
	form      *form
	// hoisted are the headers that came in the query, as in presigned URLs, or in a form.
	hoisted []string
	// arrived are the headers as they came, for what proxies say in them.
	arrived http.Header
	in      clientReader
	out     clientWriter
	// These are for the access log: a copy's source, and the code of the first refusal.
	copied, errorCode string
}

func (s *Server) newRequest(w http.ResponseWriter, incoming *http.Request) *request {
	control := http.NewResponseController(w)
	r := &request{
		Request: withJoinedHeaders(incoming),
		arrived: incoming.Header,
		server:  s,
		store:   s.store,
		access:  s.access.Load(),
		id:      utils.NewS3RequestID(),
		in:      newClientReader(incoming, control, s.timeout),
		out:     clientWriter{ResponseWriter: w, control: control, timeout: s.timeout},
	}
	r.locate()
	w.Header().Set("X-Amz-Request-Id", r.id)
	if r.TLS == nil && r.access.tls != nil {
		w.Header().Set("Connection", "close") // opened before there was a certificate
	}
	return r
}

func (r *request) writes() bool {
	return r.Method != http.MethodGet && r.Method != http.MethodHead
}

// run takes an admitted request through the other checks and then its handler.
func (r *request) run(op *operation) error {
	refuseHeaders := func() error { return r.refuseHeaders(op) }
	for _, check := range []func() error{r.admitHoisted, r.checkNames, refuseHeaders, r.limitAnonymous, r.checkVersion} {
		if err := check(); err != nil {
			return err
		}
	}
	if err := r.checkBody(op.body); err != nil {
		return err
	}
	if r.ContentLength == 0 && strings.EqualFold(r.Header.Get("Expect"), "100-continue") {
		// Go omits this for an empty body, and older botocore then misreads the
		// next response on the connection.
		r.out.WriteHeader(http.StatusContinue)
	}
	r.reportEncryption(op)
	return op.handle(r)
}

func (r *request) checkNames() error {
	if r.on == onService {
		return nil
	}
	if !utils.IsValidBucketName(r.bucket) {
		return s3err.GetBucketErr(s3err.ErrInvalidBucketName, r.bucket)
	}
	return checkKey(r.key)
}

func checkKey(key string) error {
	if len(key) > format.MaxKeyLength {
		return s3err.GetKeyTooLongErr(int64(len(key)), format.MaxKeyLength)
	}
	if !utf8.ValidString(key) {
		return s3err.GetAPIError(s3err.ErrInvalidURI)
	}
	return nil
}

// clientAddress is that of the connection. A header could name any.
func (r *request) clientAddress() string {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return host
}

// forgoBody ends the connection after the answer if some of the body is unread.
// Otherwise net/http would wait for the rest before it answered.
func (r *request) forgoBody() {
	if !errors.Is(r.in.err, io.EOF) {
		r.out.Header().Set("Connection", "close")
	}
}
