package gateway

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	s3Namespace  = "http://s3.amazonaws.com/doc/2006-03-01/"
	storageClass = "STANDARD"
	nullVersion  = "null"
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
		case c < ' ' || c == 0xFFFE || c == 0xFFFF:
			escaped.WriteString("&#x" + strconv.FormatInt(int64(c), 16) + ";")
		default:
			escaped.WriteRune(c)
		}
	}
	return e.EncodeElement(struct {
		Escaped string `xml:",innerxml"`
	}{escaped.String()}, start)
}

type owner struct{ ID, DisplayName string }

func (r *request) owner() *owner {
	return &owner{ID: r.access.owner.Access, DisplayName: r.access.owner.Access}
}

// timestamp has whole seconds, like the Last-Modified that clients compare it to.
func timestamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05") + ".000Z" }

func quoted(etag string) string { return `"` + etag + `"` }

func (r *request) reply(status int) error {
	r.out.WriteHeader(status)
	return nil
}

func (r *request) replyXML(root string, content any) error {
	body := bytes.NewBufferString(xml.Header)
	start := xml.StartElement{Name: xml.Name{Space: s3Namespace, Local: root}}
	if err := xml.NewEncoder(body).EncodeElement(content, start); err != nil {
		return fmt.Errorf("encode %s: %w", root, err)
	}
	r.send(http.StatusOK, body.Bytes())
	return nil
}

// send answers with a document, or ends the answer that keepAlive began.
func (r *request) send(status int, body []byte) {
	if r.out.status == 0 {
		r.out.Header().Set("Content-Type", "application/xml")
		r.out.Header().Set("Content-Length", strconv.Itoa(len(body)))
		r.out.WriteHeader(status)
	} else {
		body = bytes.TrimPrefix(body, []byte(xml.Header))
	}
	_, _ = r.out.Write(body) // nobody is left to tell
}

// keepAlive runs work that may outlast a client's patience. As S3 does for
// copies and completions, it then answers 200 and sends spaces until the
// result or the error can follow; clients look for either in these responses.
func (r *request) keepAlive(work func() error) error {
	done, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(max(r.server.timeout/6, time.Millisecond))
		defer ticker.Stop()
		for filler := xml.Header; ; filler = " " {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			if r.out.status == 0 {
				r.out.Header().Set("Content-Type", "application/xml")
				r.out.WriteHeader(http.StatusOK)
			}
			if _, err := r.out.Write([]byte(filler)); err != nil || r.out.control.Flush() != nil {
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
