package gateway

// A form upload has its key, its headers and its signature in the fields that precede
// the file. versitygw's policies are used, and not its parser of forms, which has
// no limit on the fields and takes those after the file for a part of it.

import (
	"cmp"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

const (
	// maxFormBytes is S3's limit on all of a form but its file.
	maxFormBytes = 20 << 10
	// formReadAhead is what package multipart may have read beyond what it has parsed.
	formReadAhead = 4 << 10
)

var (
	formUpload = &operation{name: "PostObject", needs: addKey, headers: lockHeaders, body: upload, handle: (*request).postObject}

	errLongForm = badRequest("MaxPostPreDataLengthExceededError", "The form's fields take more than 20 KiB beside the file; send fewer or shorter ones.")
)

type form struct {
	// fields are those before the file, by their names in lower case.
	fields map[string]string
	parts  *multipart.Reader
	file   *multipart.Part
	policy *auth.POSTPolicy
}

// authenticateForm reads the fields, and makes the request look like a PUT with the headers that they name.
func (r *request) authenticateForm() error {
	if err := r.readForm(); err != nil {
		return err
	}
	fields := r.form.fields
	if fields["key"] == "" {
		return s3err.PostAuth.MissingField("key")
	}
	if err := r.checkFormSignature(); err != nil {
		return err
	}
	var err error
	r.form.policy, err = auth.ParsePOSTPolicyBase64(fields["policy"])
	if err != nil {
		return err
	}
	// No condition need name these.
	for _, name := range []string{"policy", "x-amz-signature", "signature", "awsaccesskeyid"} {
		delete(fields, name)
	}
	if err := r.form.expandFilename(); err != nil {
		return err
	}
	r.key = fields["key"]
	r.takeHeadersFromForm()
	return nil
}

func (r *request) readForm() error {
	mediaType, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	switch {
	case mediaType != "multipart/form-data":
		return s3err.GetPreconditionFailedErr(s3err.ConditionPostBucket)
	case r.ContentLength < 0:
		return s3err.GetAPIError(s3err.ErrMissingContentLength)
	}
	r.in.limit, r.in.errLimit = maxFormBytes+formReadAhead, errLongForm
	r.form = &form{fields: map[string]string{}, parts: multipart.NewReader(&r.in, parameters["boundary"])}
	for r.form.file == nil {
		part, err := r.form.parts.NextRawPart()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a form that was cut
			return s3err.GetInvalidArgumentErr(s3err.InvalidArgPOSTFileRequired, "0")
		}
		if err == nil {
			err = r.form.add(part)
		}
		if err != nil {
			return r.formError(err)
		}
	}
	r.in.limit = 0
	return r.in.failure()
}

func (f *form) add(part *multipart.Part) error {
	name := strings.ToLower(part.FormName())
	if name == "file" {
		f.file = part
		return nil
	}
	value, err := io.ReadAll(part)
	switch earlier, repeated := f.fields[name]; {
	case !repeated:
		f.fields[name] = string(value)
	case strings.HasPrefix(name, "x-amz-meta-"):
		f.fields[name] += "," + string(value)
	case earlier != string(value):
		return cmp.Or(err, givenTwice(name))
	}
	return err
}

// formError explains an error in reading the form.
func (r *request) formError(err error) error {
	if _, explained := errors.AsType[s3err.S3Error](err); explained || err == nil {
		return err
	}
	return cmp.Or[error](r.in.failure(), s3err.GetAPIError(s3err.ErrMalformedPOSTRequest))
}

func (r *request) checkFormSignature() error {
	fields := r.form.fields
	if fields["awsaccesskeyid"] != "" {
		r.shared = fields["signature"]
		return r.checkSignature(fields["awsaccesskeyid"], fields["signature"], fields["policy"], signV2)
	}
	if fields["policy"]+fields["x-amz-signature"]+fields["x-amz-credential"]+fields["x-amz-algorithm"] == "" {
		return errAccessDenied
	}
	for _, name := range []string{"policy", "x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"} {
		if _, given := fields[name]; !given {
			return s3err.PostAuth.MissingField(name)
		}
	}
	if algorithm := fields["x-amz-algorithm"]; algorithm != "AWS4-HMAC-SHA256" {
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgOnlyAws4HmacSha256, algorithm)
	}
	date, err := time.Parse(signatureTime, fields["x-amz-date"])
	if err != nil {
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgDateHeader, fields["x-amz-date"])
	}
	scope, err := utils.ParseCredentials(fields["x-amz-credential"], s3err.PostAuth)
	if err != nil {
		return err
	}
	r.shared = fields["x-amz-signature"]
	return r.checkSignature(scope.Access, fields["x-amz-signature"], fields["policy"], func(secret, policy string) string {
		return signer.PostPresignSignatureV4(policy, date, secret, scope.Region)
	})
}

// expandFilename precedes the policy's check, as in S3.
func (f *form) expandFilename() error {
	const variable = "${filename}"
	filename := f.file.FileName()
	filename = filename[strings.LastIndexAny(filename, `/\`)+1:]
	added := 0
	for name, value := range f.fields {
		added += strings.Count(value, variable) * len(filename)
		if added > maxFormBytes {
			return errLongForm
		}
		f.fields[name] = strings.ReplaceAll(value, variable, filename)
	}
	if f.fields["key"] == "" {
		return invalidArgument("key", variable, "The key is the file's name, and the file has none; choose a file.")
	}
	return nil
}

// takeHeadersFromForm drops the request's own headers, which no policy covers.
func (r *request) takeHeadersFromForm() {
	r.signed.Request().Header.Reset()
	r.Header = http.Header{}
	for field, value := range r.form.fields {
		name := http.CanonicalHeaderKey(field)
		if isAmazons(name) && !isOfSignature(name) || describesBody(name) {
			r.Header.Set(name, value)
		}
	}
	if acl := r.form.fields["acl"]; acl != "" {
		r.Header.Set("X-Amz-Acl", acl)
	}
	r.hoisted = sortedNames(r.Header)
}

// checkPolicy fails unless the policy allows the fields, with a file of this size.
func (r *request) checkPolicy(size int64) error {
	if size > maxUploadBytes {
		return s3err.GetEntityTooLargeErr(size, maxUploadBytes)
	}
	return r.form.policy.Evaluate(auth.PostPolicyEvalInput{Bucket: r.bucket, Key: r.key, ContentLength: size, Fields: r.form.fields})
}
