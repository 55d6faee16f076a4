package gateway

// A signature covers less than a request's bytes. It joins the lines of a header,
// sorts the values of a parameter, and passes over white space. Whoever holds a
// signed request can change those, so a handler that saw them could be made to do
// what nobody signed. The signature's check and the handlers therefore share one
// view, in which each header and each parameter has one value.

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/s3/headers"
)

// These bound the work before a signature is known to hold, which grows with
// the square of each.
const (
	// maxFields is for headers, for parameters, and for the names of signed headers.
	maxFields    = 256
	maxPathBytes = 2 * format.MaxKeyLength
)

// withJoinedHeaders copies a request, with each header's lines joined as they are
// for a signature. The copy has no trailers, which nothing signs, and no raw body.
func withJoinedHeaders(incoming *http.Request) *http.Request {
	view := *incoming
	view.Header, view.Trailer, view.Body = make(http.Header, len(incoming.Header)), nil, http.NoBody
	for name, lines := range incoming.Header {
		view.Header[name] = []string{strings.Join(lines, ",")}
	}
	return &view
}

// parse completes the view, or refuses a request that could be read in two ways.
func (r *request) parse() error {
	if err := r.checkSize(); err != nil {
		return err
	}
	if err := checkSpaces(r.Header); err != nil {
		return err
	}
	r.signed = r.server.contexts.AcquireCtx(r.mirror())
	var err error
	// One parser serves the signature and the handlers, so they cannot disagree.
	r.query, err = singleValues(r.signed.Request().URI().QueryArgs())
	if err != nil {
		return err
	}
	r.v2 = r.takeSignatureV2()
	return r.hoistHeaders()
}

func (r *request) checkSize() error {
	if len(r.URL.Path) > maxPathBytes {
		return r.checkNames() // one of them is too long
	}
	if err := checkCount("headers", len(r.Header)); err != nil {
		return err
	}
	return checkCount("query parameters", strings.Count(r.URL.RawQuery, "&")+1)
}

func checkCount(fields string, count int) error {
	if count > maxFields {
		return badRequest("InvalidRequest", fmt.Sprintf("The request has %d %s; send at most %d.", count, fields, maxFields))
	}
	return nil
}

// checkSpaces refuses white space that changes a header's meaning and not its
// signature. Metadata is free text, and is kept as it comes.
func checkSpaces(header http.Header) error {
	for _, name := range sortedNames(header) {
		value := header[name][0]
		escaped := name == "X-Amz-Copy-Source" || name == "X-Amz-Tagging" || name == headers.WebsiteRedirect
		switch {
		case strings.HasPrefix(name, headers.MetadataPrefix):
		case value != strings.TrimSpace(value):
			return invalidArgument(strings.ToLower(name), "", "The header starts or ends with white space, which a signature does not cover; remove or escape it.")
		case escaped && strings.Contains(value, "  "):
			return invalidArgument(strings.ToLower(name), value, "A signature does not tell several spaces from one; write each as %20.")
		}
	}
	return nil
}

// mirror is the view as versitygw's functions take it.
func (r *request) mirror() *fasthttp.RequestCtx {
	mirror := new(fasthttp.RequestCtx)
	mirror.Request.Header.SetMethod(r.Method)
	mirror.Request.Header.SetHost(r.Host)
	mirror.Request.Header.SetNoDefaultContentType(true)
	for _, name := range sortedNames(r.Header) {
		mirror.Request.Header.Add(name, r.Header[name][0])
	}
	mirror.Request.SetBodyStream(&r.in, int(r.ContentLength))
	mirror.URI().SetPath(r.URL.Path)
	mirror.URI().SetQueryString(r.URL.RawQuery)
	return mirror
}

// sortedNames makes a request with several faults always get the same answer.
func sortedNames(fields map[string][]string) []string { return slices.Sorted(maps.Keys(fields)) }

func isAmazons(name string) bool { return strings.HasPrefix(strings.ToLower(name), "x-amz-") }

// singleValues leaves out the parameters that S3 lets clients add for their own
// use, which start with x-.
func singleValues(arguments *fasthttp.Args) (url.Values, error) {
	query := url.Values{}
	for rawName, rawValue := range arguments.All() {
		name, value := string(rawName), string(rawValue)
		if strings.HasPrefix(strings.ToLower(name), "x-") && !isAmazons(name) {
			continue
		}
		if query.Has(name) && query.Get(name) != value {
			return nil, givenTwice(name)
		}
		query.Set(name, value)
	}
	return query, nil
}

// givenTwice does not repeat the values, which may be keys.
func givenTwice(name string) error {
	return invalidArgument(name, "", "The request gives "+strconv.Quote(name)+" twice, with different values; give it once.")
}

// emptyCRC32 is what the JavaScript SDK puts in every presigned PUT: the
// checksum of a body that it has not seen.
const emptyCRC32 = "AAAAAA=="

func isOfSignature(header string) bool {
	return slices.Contains([]string{"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-Signedheaders", "X-Amz-Signature"}, header)
}

func describesBody(header string) bool { return header == "Content-Md5" || headers.IsStored(header) }

// hoistHeaders takes parameters for headers, as presigned URLs mean them: those with
// x-amz-, and in a write those such as Content-Type.
func (r *request) hoistHeaders() error {
	unseenBody := r.query.Get("x-amz-checksum-crc32") == emptyCRC32
	presigned := r.query.Has("X-Amz-SignedHeaders") || r.v2 != nil && r.v2.inURL
	signed := strings.Split(r.query.Get("X-Amz-SignedHeaders"), ";")
	for _, parameter := range sortedNames(r.query) {
		name, value := http.CanonicalHeaderKey(parameter), r.query[parameter]
		isSigned := slices.Contains(signed, strings.ToLower(name))
		switch {
		case isOfSignature(name), unseenBody && (name == "X-Amz-Checksum-Crc32" || name == "X-Amz-Sdk-Checksum-Algorithm"):
			continue
		case isAmazons(name):
		case !presigned || !r.writes() || !describesBody(name):
			continue
		case r.v2 != nil && r.Header[name] != nil:
			r.query.Del(parameter)
			continue // the signature is checked against the header, as in S3
		default:
			r.query.Del(parameter)
			if !isSigned && !slices.Contains(r.hoisted, name) {
				r.Header.Del(name) // the parameter is signed, and the header is not
			}
		}
		if r.Header[name] != nil {
			if !slices.Equal(r.Header[name], value) {
				return givenTwice(parameter)
			}
			continue
		}
		r.Header[name] = value
		r.hoisted = append(r.hoisted, name)
		if isSigned {
			r.signed.Request().Header.Set(name, value[0])
		}
	}
	return nil
}

var (
	headerName  = regexp.MustCompile("^[-!#$%&'*+.^_`|~0-9A-Za-z]+$")
	headerValue = regexp.MustCompile(`^[^\x00-\x08\x0a-\x1f\x7f]*$`)
)

// admitHoisted holds parameters to the rules of headers. Stored as metadata, a
// control character would make every answer for the object unreadable.
func (r *request) admitHoisted() error {
	for _, name := range r.hoisted {
		value := r.Header[name][0]
		if !headerName.MatchString(name) || !headerValue.MatchString(value) {
			return unfitForHeader(name)
		}
		r.signed.Request().Header.Set(name, value)
	}
	return nil
}

func unfitForHeader(parameter string) error {
	return badRequest("InvalidArgument", "The parameter or field "+strconv.Quote(parameter)+" has a character that a header cannot; remove it.")
}
