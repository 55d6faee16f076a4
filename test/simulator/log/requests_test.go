//go:build simulator

package log_test

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	commands "github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
)

// This file sends the model's requests to the store, and spells the answers as the model does.

var refusals = map[error]string{
	store.ErrNoBucket: noBucket, store.ErrBucketExists: bucketExists, store.ErrBucketNotEmpty: notEmpty,
	store.ErrNoKey: absent, store.ErrNoVersion: absent, store.ErrLocked: locked, store.ErrNoLocking: noLocking,
	store.ErrNeedsVersioning: needsVersioning, store.ErrOverQuota: overQuota, store.ErrWouldDestroy: wouldDestroy,
}

var errAbandoned = errors.New("the client leaves its upload open")

// An exchange is a call through one process.
type exchange struct {
	*call
	instance
	ctx context.Context
	// parts are a PUT's body. Several make an upload.
	parts [][]byte
}

// send has the model judge the answer, which is "" if there is none.
func (w *world) send(p *process, r request, parts ...[]byte) (string, error) {
	w.Lock()
	sent := &call{request: &r, sender: p.Name, address: fmt.Sprint("call-", len(w.calls)), began: time.Now(), earliest: w.visible()}
	insert(&w.calls, sent.address, sent)
	if parts != nil {
		r.etag, r.size = etagOf(parts), int64(len(slices.Concat(parts...)))
		r.inParts = len(parts) > 1
		insert(&w.bodies, r.etag, slices.Concat(parts...))
	}
	w.Unlock()
	ctx := store.As(w.Ctx, store.Actor{Name: p.Name, Address: sent.address, OnlyAdds: r.onlyAdds})
	answer, err := exchange{sent, p.Instance.(instance), ctx, parts}.run()
	for refusal, text := range refusals {
		if errors.Is(err, refusal) {
			answer, err = text, nil
		}
	}
	w.Lock()
	defer w.Unlock()
	w.Logf(theLog, "%s through %s, since %s ago, is %s %s/%s %s: %q, %v", sent.address, p.Name, time.Since(sent.began), r.verb, r.bucket, r.key, r.id, answer, err)
	// An upload ends with its bucket, or when it is old. The replay judges that.
	if errors.Is(err, store.ErrNoUpload) || errors.Is(err, errAbandoned) {
		sent.refused = true
		return "", nil
	}
	if err != nil || p.Dead() {
		return "", translate(err)
	}
	if err := w.judge(sent, answer); err != nil {
		w.Violate(theLog, "%s, %+v, gets %q, but %v", sent.address, r, answer, err)
	}
	w.tallyAnswer(&r, answer)
	return answer, nil
}

func etagOf(parts [][]byte) string {
	if len(parts) == 1 {
		return fmt.Sprintf("%x", md5.Sum(parts[0]))
	}
	sums := md5.New()
	for _, part := range parts {
		sum := md5.Sum(part)
		sums.Write(sum[:])
	}
	return fmt.Sprintf("%x-%d", sums.Sum(nil), len(parts))
}

func (x exchange) run() (string, error) {
	switch x.verb {
	case "get":
		return x.get()
	case "list":
		return x.list()
	case "put", "copy":
		return x.write()
	case "delete":
		return x.delete()
	case "tag", "retain", "hold":
		id, err := x.amend()
		return done(id, false), err
	}
	return changes, x.changeBucket()
}

func (x exchange) attributes() store.Attributes {
	retention := store.Retention{Mode: format.LockMode(x.Retention.Mode), Until: x.Retention.Until}
	return store.Attributes{Tags: map[string]string{"tag": x.tag}, Lock: store.Lock{Retention: retention, Hold: x.Hold}}
}

func (x exchange) write() (string, error) {
	var o *store.Object
	var err error
	switch len(x.parts) {
	case 0:
		options := store.CopyOptions{FromBucket: x.from.bucket, FromName: x.from.key, FromVersion: x.from.id}
		options.Attributes = func(*store.Object) (store.Attributes, error) { return x.attributes(), nil }
		o, err = x.Store.Copy(x.ctx, x.bucket, x.key, options)
	case 1:
		o, err = x.Store.Put(x.ctx, x.bucket, x.key, bytes.NewReader(x.parts[0]), x.size, store.PutOptions{Attributes: x.attributes()})
	default:
		o, err = x.upload()
	}
	if err != nil {
		return "", err
	}
	return done(o.VersionID, false), nil
}

func (x exchange) upload() (*store.Object, error) {
	u, err := x.Store.CreateUpload(x.ctx, x.bucket, x.key, x.attributes())
	if err != nil {
		return nil, err
	}
	x.w.Locked(func() { insert(&x.w.uploads, u.ID, x.call) })
	var numbers []int
	for i, part := range x.parts {
		numbers = append(numbers, i+1)
		if _, err := x.Store.PutPart(x.ctx, x.bucket, x.key, u.ID, i+1, bytes.NewReader(part), int64(len(part)), store.PutOptions{}); err != nil {
			return nil, err
		}
	}
	if x.abandoned {
		return nil, errAbandoned
	}
	return x.Store.CompleteUpload(x.ctx, x.bucket, x.key, u.ID, numbers, nil, nil)
}

func (x exchange) delete() (string, error) {
	outcomes, err := x.Store.DeleteAll(x.ctx, x.bucket, []store.Deletion{{Name: x.key, VersionID: x.id, BypassGovernance: x.bypass}})
	if err != nil {
		return "", err
	}
	return done(outcomes[0].VersionID, outcomes[0].Marker), outcomes[0].Err
}

func (x exchange) amend() (string, error) {
	a := x.attributes()
	switch x.verb {
	case "tag":
		return x.Store.SetVersionTags(x.ctx, x.bucket, x.key, x.id, a.Tags)
	case "hold":
		return x.Store.SetLock(x.ctx, x.bucket, x.key, x.id, commands.SetLock{Hold: &a.Lock.Hold})
	}
	return x.Store.SetLock(x.ctx, x.bucket, x.key, x.id, commands.SetLock{Retention: &a.Lock.Retention, BypassGovernance: x.bypass})
}

func (x exchange) changeBucket() error {
	c := commands.Configure{Bucket: x.bucket}
	switch x.verb {
	case "create":
		return x.Store.CreateBucketWith(x.ctx, x.bucket, store.Settings{Versioning: commands.Versioning(x.Versioning), Locking: x.Locking})
	case "drop":
		return x.Store.DeleteBucket(x.ctx, x.bucket)
	case "version":
		c.Versioning = commands.Versioning(x.Versioning)
	case "default":
		c.Retention = &commands.DefaultRetention{Mode: format.LockMode(x.Default.Mode), Days: x.Default.Days}
	case "quota":
		c.Quota = &commands.Quota{Objects: x.Quota.Objects, Bytes: x.Quota.Bytes}
	case "rules":
		c.Documents = map[string]string{commands.Lifecycle: x.rules}
	}
	return x.Store.Configure(x.ctx, c)
}

func (x exchange) get() (string, error) {
	o, err := x.Store.GetVersion(x.ctx, x.bucket, x.key, x.id, nil)
	if marker, ok := errors.AsType[*store.MarkerError](err); ok {
		return fmt.Sprint(marker.VersionID, content{}, lock{}), nil
	}
	if err != nil {
		return "", err
	}
	body, err := o.Open(x.ctx, 0, o.Size)
	if err != nil {
		return "", err
	}
	data, err := io.ReadAll(body)
	if err := errors.Join(err, body.Close()); err != nil {
		return "", err
	}
	if !x.w.isBody(o.ETag, data) {
		return "other bytes than were written", nil
	}
	return fmt.Sprint(o.VersionID, content{o.ETag, o.Size, o.Tags["tag"]}, lock{retention{string(o.Lock.Mode), o.Lock.Until}, o.Lock.Hold}), nil
}

func (w *world) isBody(etag string, data []byte) bool {
	w.Lock()
	defer w.Unlock()
	return bytes.Equal(data, w.bodies[etag])
}

func (x exchange) list() (string, error) {
	p := x.page
	options := store.ListOptions{Prefix: p.prefix, Delimiter: p.delimiter, After: p.after, Limit: p.limit}
	listing, err := x.Store.ListVersions(x.ctx, x.bucket, store.UploadListOptions{ListOptions: options, AfterID: p.afterID})
	var lines []string
	for _, o := range listing.Objects {
		lines = append(lines, listed(o.Key, o.VersionID, o.ETag, !o.Noncurrent))
	}
	*x.next = page{p.prefix, p.delimiter, listing.Next, listing.NextID, p.limit}
	// The folder sorts after every other key.
	return fmt.Sprintf("%q, more: %t", append(lines, listing.Prefixes...), listing.Next != ""), err
}
