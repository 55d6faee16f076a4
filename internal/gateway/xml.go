package gateway

import (
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	s3Namespace  = "http://s3.amazonaws.com/doc/2006-03-01/"
	storageClass = "STANDARD"
)

// text is a key or part of one in a response. Package xml would replace a
// control character, and so name another key; S3 writes a reference to it.
type text string

// MarshalXML implements xml.Marshaler.
func (t text) MarshalXML(e *xml.Encoder, start xml.StartElement) error {
	var escaped strings.Builder
	for _, c := range t {
		switch {
		case c == '&':
			escaped.WriteString("&amp;")
		case c == '<':
			escaped.WriteString("&lt;")
		case c == '>':
			escaped.WriteString("&gt;")
		case c < ' ' || forbiddenInXML(c):
			escaped.WriteString("&#x" + strconv.FormatInt(int64(c), 16) + ";")
		default:
			escaped.WriteRune(c)
		}
	}
	return e.EncodeElement(struct {
		Escaped string `xml:",innerxml"`
	}{escaped.String()}, start)
}

// forbiddenInXML says whether XML 1.0 forbids even a reference to c.
func forbiddenInXML(c rune) bool {
	return c < ' ' && c != '\t' && c != '\n' && c != '\r' || c == 0xFFFE || c == 0xFFFF
}

// echoedKey is the request's key, for a result that only repeats it. One that
// XML forbids is left out: a reference would make SDKs fail the whole upload.
func (r *request) echoedKey() text {
	if strings.ContainsFunc(r.key, forbiddenInXML) {
		return ""
	}
	return text(r.key)
}

type owner struct{ ID, DisplayName string }

// owner is the read-write key's ID, which a key with grants is not shown.
func (r *request) owner() *owner {
	id := "lrcpool"
	if r.rights.ownsAll || r.rights.readsAll {
		id = r.access.owner.Access
	}
	return &owner{ID: id, DisplayName: id}
}

// timestamp has whole seconds, like the Last-Modified that clients compare it to.
func timestamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05") + ".000Z" }

func quoted(etag string) string { return `"` + etag + `"` }

// setHeader leaves out a header with no value.
func (r *request) setHeader(name, value string) {
	if value != "" {
		r.out.Header().Set(name, value)
	}
}

func (r *request) reply(status int) error {
	r.out.WriteHeader(status)
	return nil
}

// replyXML streams the document, which escaping can make several megabytes.
func (r *request) replyXML(root string, content any) error {
	r.beginXML(http.StatusOK)
	if err := encodeXML(&r.out, root, content); err != nil && r.out.err == nil {
		return fmt.Errorf("encode %s: %w", root, err)
	}
	return nil
}

func encodeXML(to io.Writer, root string, content any) error {
	return xml.NewEncoder(to).EncodeElement(content, xml.StartElement{Name: xml.Name{Space: s3Namespace, Local: root}})
}

// beginXML sends all that precedes a document's root, unless keepAlive has.
func (r *request) beginXML(status int) {
	if r.out.status == 0 {
		r.out.Header().Set("Content-Type", "application/xml")
		r.out.WriteHeader(status)
		_, _ = io.WriteString(&r.out, xml.Header) // the next write fails too
	}
}

// keepAlive runs work that may outlast a client's patience. As S3 does for
// copies and completions, it then answers 200 and sends spaces until the
// result or the error can follow; clients look for either in these responses.
func (r *request) keepAlive(work func() error) error {
	done, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(max(r.server.timeout/12, time.Millisecond))
		defer ticker.Stop()
		for {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			r.beginXML(http.StatusOK)
			if _, err := io.WriteString(&r.out, " "); err != nil || r.out.control.Flush() != nil {
				return
			}
		}
	}()
	defer func() {
		close(done)
		<-stopped
	}()
	return work()
}
