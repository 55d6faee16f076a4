package gateway

// Signature Version 2 is what boto3 and the JavaScript SDK v2 presign with by
// default. versitygw has none of it, and minio-go's signer only signs, with a
// list of subresources that is not this gateway's.

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"net/mail"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

type signatureV2 struct {
	keyID, signature string
	inURL            bool
	// expires is a URL's, in Unix seconds.
	expires string
}

// takeSignatureV2 returns nil if the request has none. It leaves no part of one in the query.
func (r *request) takeSignatureV2() *signatureV2 {
	if r.query.Has("AWSAccessKeyId") {
		found := &signatureV2{keyID: r.query.Get("AWSAccessKeyId"), signature: r.query.Get("Signature"), inURL: true, expires: r.query.Get("Expires")}
		for _, name := range []string{"AWSAccessKeyId", "Signature", "Expires"} {
			r.query.Del(name)
		}
		return found
	}
	credentials, found := strings.CutPrefix(r.Header.Get("Authorization"), "AWS ")
	colon := strings.LastIndex(credentials, ":")
	if !found || colon < 0 {
		return nil
	}
	return &signatureV2{keyID: credentials[:colon], signature: credentials[colon+1:]}
}

func signV2(secret, text string) string {
	mac := hmac.New(sha1.New, []byte(secret))
	mac.Write([]byte(text))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

func (r *request) authenticateV2() error {
	date, dateErr := r.dateV2()
	subresources, queryErr := r.subresourcesV2()
	if err := cmp.Or(dateErr, queryErr); err != nil {
		return err
	}
	lines := []string{r.Method, r.Header.Get("Content-Md5"), r.Header.Get("Content-Type"), date}
	var names []string
	for name := range r.Header {
		if isAmazons(name) {
			names = append(names, strings.ToLower(name))
		}
	}
	slices.Sort(names)
	for _, name := range names {
		lines = append(lines, name+":"+r.Header.Get(name))
	}
	if r.v2.inURL {
		r.shared = r.v2.signature
	}
	utils.ContextKeyBodyReader.Set(r.signed, &r.in)
	var err error
	for _, path := range r.pathsV2() {
		err = r.checkSignature(r.v2.keyID, r.v2.signature, strings.Join(lines, "\n")+"\n"+path+subresources, signV2)
		if err == nil {
			break
		}
	}
	return err
}

// dateV2 checks the request's time, and returns the line that is signed for it.
func (r *request) dateV2() (string, error) {
	if r.v2.inURL {
		expires, err := strconv.ParseInt(r.v2.expires, 10, 64)
		if err != nil {
			return "", accessDenied("The URL's Expires is " + strconv.Quote(r.v2.expires) + "; give the seconds since 1970.")
		}
		if time.Now().Unix() > expires {
			return "", accessDenied("Request has expired")
		}
		return r.v2.expires, nil
	}
	stated, line := r.Header.Get("X-Amz-Date"), ""
	if stated == "" {
		stated, line = r.Header.Get("Date"), r.Header.Get("Date")
	}
	date, err := mail.ParseDate(stated) // clients write the zone as GMT or as +0000
	if err != nil {
		return "", s3err.GetAPIError(s3err.ErrMissingDateHeader)
	}
	return line, utils.ValidateDate(date)
}

// pathsV2 are the ways in which clients spell the resource. They differ over a slash after a bucket.
func (r *request) pathsV2() []string {
	switch {
	case r.on == onBucket:
		return []string{"/" + r.bucket, "/" + r.bucket + "/"}
	case r.virtual:
		return []string{"/" + r.bucket + r.URL.EscapedPath()}
	}
	return []string{r.URL.EscapedPath()}
}

// subresourcesV2 is the signed part of the query.
func (r *request) subresourcesV2() (string, error) {
	signed, separator := "", "?"
	for _, name := range sortedNames(r.query) {
		if !isSignedInV2(name) {
			continue
		}
		value := r.query.Get(name)
		// Values are signed unescaped, so one could swallow the parameters that follow it.
		for _, swallowed := range strings.Split(value, "&")[1:] {
			if other, _, _ := strings.Cut(swallowed, "="); isSignedInV2(other) {
				return "", invalidArgument(name, value, "Signature Version 2 cannot tell this value from two parameters; use Version 4.")
			}
		}
		signed += separator + name
		if value != "" {
			signed += "=" + value
		}
		separator = "&"
	}
	return signed, nil
}

// isSignedInV2 covers all that selects an operation, even where clients' lists stop
// short. Otherwise whoever holds the URL of a PUT could add ?retention, and lock the object.
func isSignedInV2(parameter string) bool {
	if parameter == "list-type" {
		return false // it only chooses the form of a listing
	}
	return isSubresource(parameter) || responseOverrides[parameter] != "" || parameter == "versionId" || parameter == "partNumber"
}
