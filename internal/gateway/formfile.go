package gateway

// The store needs an object's size before its first byte. A form does not state
// its file's, since fields such as a submit button may follow it. So a small file is
// read into memory. A large one is stored in two parts: first what must be
// the file's, given the limit on fields, and then the rest from memory.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"errors"
	"io"
	"net/http"
	"net/url"

	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/store"
)

// maxBufferedForm is the longest form whose file is read into memory.
const maxBufferedForm = 2 << 20

func (r *request) postObject() error {
	attributes, err := r.attributes()
	if err != nil {
		return err
	}
	if tagging := r.form.fields["tagging"]; tagging != "" {
		attributes.Tags, err = tagsOfDocument([]byte(tagging), objectTags)
	}
	p, claimsErr := r.claimedPayload()
	if err := cmp.Or(err, claimsErr); err != nil {
		return err
	}
	p.body = formFile{r}
	put := r.putLargeFile
	if r.ContentLength <= maxBufferedForm {
		put = r.putSmallFile
	}
	object, err := put(p, attributes)
	if err != nil {
		return err
	}
	r.describePut(object)
	return r.answerForm(object)
}

// formFile reads a form's file. It ends only once the rest of the form has arrived.
type formFile struct{ r *request }

func (f formFile) Read(p []byte) (int, error) {
	n, err := f.r.form.file.Read(p)
	if !errors.Is(err, io.EOF) {
		return n, f.r.formError(err)
	}
	f.r.in.limit = f.r.in.bytes + maxFormBytes
	_, err = io.Copy(io.Discard, &f.r.in)
	return n, cmp.Or(err, io.EOF)
}

func (r *request) putSmallFile(p *payload, attributes store.Attributes) (*store.Object, error) {
	file, err := io.ReadAll(p.body)
	p.body, p.size = bytes.NewReader(file), int64(len(file))
	if err := cmp.Or(err, r.checkPolicy(p.size)); err != nil {
		return nil, err
	}
	return r.put(p, attributes, p.claimed.Algorithm, nil)
}

func (r *request) putLargeFile(p *payload, attributes store.Attributes) (*store.Object, error) {
	p.size = r.ContentLength - r.in.bytes - 2*maxFormBytes
	err := r.checkPolicy(p.size)
	if small, is := errors.AsType[s3err.EntityTooSmallError](err); is && small.MinSizeAllowed < r.ContentLength {
		err = r.checkPolicy(small.MinSizeAllowed) // the file may yet be long enough
	}
	if err != nil {
		return nil, err
	}
	options, err := p.options(attributes, store.Checksum{Algorithm: cmp.Or(p.claimed.Algorithm, defaultAlgorithm), Type: fullObject})
	if err != nil {
		return nil, err
	}
	upload, err := r.store.CreateUpload(r.Context(), r.bucket, r.key, options.Attributes)
	if err != nil {
		return nil, err
	}
	object, err := r.putInTwoParts(p, upload.ID)
	if err != nil {
		// Nobody else knows of the upload, and the client may have left.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), r.server.timeout)
		defer cancel()
		_ = r.store.AbortUpload(ctx, r.bucket, r.key, upload.ID) // if it stays, it is like any that was abandoned
	}
	return object, err
}

// putInTwoParts takes p.size for that of the first.
func (r *request) putInTwoParts(p *payload, uploadID string) (*store.Object, error) {
	digest := md5.New()
	file := io.TeeReader(p.body, digest)
	_, err := r.store.PutPart(r.Context(), r.bucket, r.key, uploadID, 1, io.LimitReader(file, p.size), p.size, store.PutOptions{})
	if err != nil {
		return nil, err
	}
	rest, err := io.ReadAll(file)
	if err := cmp.Or(err, r.checkPolicy(p.size+int64(len(rest)))); err != nil {
		return nil, err
	}
	_, err = r.store.PutPart(r.Context(), r.bucket, r.key, uploadID, 2, bytes.NewReader(rest), int64(len(rest)), store.PutOptions{})
	if err != nil {
		return nil, err
	}
	verify := func(_ store.Upload, _ []store.Part, attributes *store.Attributes) error {
		return p.verify(digest.Sum(nil), attributes)
	}
	return r.store.CompleteUpload(r.Context(), r.bucket, r.key, uploadID, []int{1, 2}, nil, verify)
}

// answerForm passes over a redirect or a status that makes no sense, as S3 does.
func (r *request) answerForm(object *store.Object) error {
	fields := r.form.fields
	target, err := url.Parse(cmp.Or(fields["success_action_redirect"], fields["redirect"]))
	if err == nil && target.Host != "" && (target.Scheme == "http" || target.Scheme == "https") {
		if target.RawQuery != "" {
			target.RawQuery += "&"
		}
		target.RawQuery += url.Values{"bucket": {r.bucket}, "key": {r.key}, "etag": {quoted(object.ETag)}}.Encode()
		r.setHeader("Location", target.String())
		return r.reply(http.StatusSeeOther)
	}
	r.setHeader("Location", r.objectURL())
	switch fields["success_action_status"] {
	case "200":
		return r.reply(http.StatusOK)
	case "201":
		r.beginXML(http.StatusCreated)
		return r.replyXML("PostResponse", struct {
			Location, Bucket string
			Key              text `xml:",omitempty"`
			ETag             string
		}{r.objectURL(), r.bucket, r.echoedKey(), quoted(object.ETag)})
	}
	return r.reply(http.StatusNoContent)
}
