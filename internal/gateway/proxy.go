package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

// healthPath is no bucket's, since a name cannot have an underscore.
const healthPath = "/_health"

var healthCheck = &operation{name: "Health"}

// answerHealth asks nothing of the members. If it did, their outage would take every gateway out of a load balancer at once.
func (r *request) answerHealth() error {
	r.forgoBody()
	r.setHeader("Cache-Control", "no-store")
	if r.access.suspended {
		return errSuspended
	}
	return r.reply(http.StatusOK)
}

// forwarded is what the proxy nearest to the client says of its request: the "proto" or the "host".
// Anyone can send these headers, so they may shape only the answer to their own request.
func forwarded(header http.Header, name string) string {
	first, _, _ := strings.Cut(header.Get("Forwarded"), ",")
	for pair := range strings.SplitSeq(strings.ToLower(first), ";") {
		if value, found := strings.CutPrefix(strings.TrimSpace(pair), name+"="); found {
			return strings.Trim(value, `"`)
		}
	}
	first, _, _ = strings.Cut(header.Get("X-Forwarded-"+name), ",")
	return strings.ToLower(strings.TrimSpace(first))
}

// origin is the scheme and the host at which the client reached the gateway.
func (r *request) origin() string {
	scheme := forwarded(r.arrived, "proto")
	if scheme != "http" && scheme != "https" {
		scheme = "http"
		if r.TLS != nil {
			scheme = "https"
		}
	}
	if r.v2 == nil && r.form == nil {
		return scheme + "://" + r.Host // it is signed
	}
	return scheme + "://" + cmp.Or(forwarded(r.arrived, "host"), r.Host)
}

// signedHeaders are those that a signature of Version 4 lists, in lower case.
func (r *request) signedHeaders() []string {
	claimed, _ := utils.ParseAuthorization(r.Header.Get("Authorization"))
	return strings.Split(cmp.Or(r.query.Get("X-Amz-SignedHeaders"), claimed.SignedHeaders), ";")
}

// withLikelyCause adds to a signature's mismatch, of which SDKs show only the message. Its own blames the key.
func (r *request) withLikelyCause(err error) error {
	mismatch, is := errors.AsType[s3err.SignatureDoesNotMatchError](err)
	if !is {
		return err
	}
	mismatch.Description += " " + r.likelyCause()
	return mismatch
}

func (r *request) likelyCause() string {
	if r.v2 != nil {
		return fmt.Sprintf("The request arrived as %s %q with the Content-Type %q. Signature Version 2 covers all three, so the client must send "+
			"what was signed, and a proxy must not change it.", r.Method, r.URL.EscapedPath(), r.Header.Get("Content-Type"))
	}
	signed := r.signedHeaders()
	for _, name := range signed {
		// net/http keeps these apart from the others.
		if name != "host" && name != "transfer-encoding" && r.Header.Values(name) == nil {
			return fmt.Sprintf("The signed header %q did not arrive: the client left it out, or a proxy dropped it.", name)
		}
	}
	if host := forwarded(r.Header, "host"); host != "" && !strings.EqualFold(host, r.Host) {
		return fmt.Sprintf("A proxy seems to have changed the Host from %q to %q. It must pass it on unchanged, with its port.", host, r.Host)
	}
	cause := fmt.Sprintf("The request arrived as %s %q with the Host %q. If the client sent another method, path, host or port, a proxy has changed it.",
		r.Method, r.URL.EscapedPath(), r.Host)
	if slices.Contains(signed, "accept-encoding") {
		cause += fmt.Sprintf(" The client also signed Accept-Encoding, which some proxies rewrite; it arrived as %q.", r.Header.Get("Accept-Encoding"))
	}
	return cause
}
