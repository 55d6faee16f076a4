package gateway

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/fn"
)

const maxCORSRules = 100

// preflight needs no signature, which browsers never add to it.
var preflight = &operation{name: "Preflight"}

func (r *request) putCORS() error {
	var config struct {
		XMLName xml.Name `xml:"CORSConfiguration"`
		auth.CORSConfiguration
	}
	if xml.Unmarshal(r.document(), &config) != nil {
		return s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	if len(config.Rules) > maxCORSRules {
		return badRequest("InvalidRequest", fmt.Sprintf("The document has %d CORS rules; give at most %d.", len(config.Rules), maxCORSRules))
	}
	if err := cmp.Or(config.Validate(), checkWildcards(config.Rules)); err != nil {
		return err
	}
	if err := r.setCORS(string(r.document()), newCORSRules(&config.CORSConfiguration)); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}

func (r *request) deleteCORS() error {
	if err := r.setCORS("", nil); err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}

func (r *request) setCORS(document string, rules corsRules) error {
	err := r.store.SetCORS(r.Context(), r.bucket, document)
	if err == nil {
		r.server.cors.remember(r.bucket, rules, time.Now())
	}
	return err
}

func (r *request) getCORS() error {
	rules, err := readCORS(r.Context(), r.store, r.bucket)
	if err != nil {
		return err
	}
	if rules == nil {
		return s3err.GetBucketErr(s3err.ErrNoSuchCORSConfiguration, r.bucket)
	}
	return r.replyXML("CORSConfiguration", rules)
}

// answerPreflight treats a missing bucket as one without rules, so that strangers cannot tell which exist.
func (r *request) answerPreflight() error {
	r.forgoBody()
	if r.Header.Get("Origin") == "" {
		return s3err.GetAPIError(s3err.ErrMissingCORSOrigin)
	}
	method, headers, err := r.announced("")
	if err != nil {
		return err
	}
	rules, err := r.corsRules()
	if err != nil {
		return err
	}
	if rules == nil {
		return s3err.GetAccessForbiddenErr(s3err.ErrCORSIsNotEnabled, http.MethodOptions, s3err.ResourceTypeBucket)
	}
	if err := r.allow(rules, method, headers); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}

// allowOrigin lets a page read the answer to any other request, even a refusal. The
// request is served whether or not a rule matches, as only its signature gives rights.
func (r *request) allowOrigin() error {
	if r.Header.Get("Origin") == "" {
		return nil
	}
	rules, err := r.corsRules()
	if err != nil || rules == nil {
		return nil //nolint:nilerr // the request may yet succeed, and need not come from a browser
	}
	method, headers, err := r.announced(r.Method)
	if err == nil {
		_ = r.allow(rules, method, headers)
	}
	return err
}

// announced returns the method and the headers that a page means to send.
func (r *request) announced(defaultMethod string) (auth.CORSHTTPMethod, []string, error) {
	method := auth.CORSHTTPMethod(cmp.Or(r.Header.Get("Access-Control-Request-Method"), defaultMethod))
	if !method.IsValid() {
		return "", nil, s3err.GetInvalidCORSMethodErr(method.String())
	}
	names := r.Header.Get("Access-Control-Request-Headers")
	if err := checkCount("names in Access-Control-Request-Headers", strings.Count(names, ",")+1); err != nil {
		return "", nil, err
	}
	headers, err := auth.ParseCORSHeaders(names)
	return method, fn.Map(headers, auth.CORSHeader.ToLower), err
}

func (r *request) corsRules() (corsRules, error) {
	if !utils.IsValidBucketName(r.bucket) {
		return nil, nil
	}
	return r.server.cors.rules(r.Context(), r.bucket)
}

// allow sets the response's headers by the first rule that matches.
func (r *request) allow(rules corsRules, method auth.CORSHTTPMethod, headers []string) error {
	target := s3err.ResourceTypeBucket
	if r.on == onObject {
		target = s3err.ResourceTypeObject
	}
	origin := r.Header.Get("Origin")
	rule, anyOrigin := rules.first(origin, method, headers)
	if rule == nil {
		return s3err.GetAccessForbiddenErr(s3err.ErrCORSForbidden, http.MethodOptions, target)
	}
	if anyOrigin {
		origin = "*"
	}
	r.setHeader("Vary", middlewares.VaryHdr)
	r.setHeader("Access-Control-Allow-Origin", origin)
	r.setHeader("Access-Control-Allow-Methods", rule.GetAllowedMethods())
	r.setHeader("Access-Control-Allow-Headers", strings.Join(headers, ", "))
	r.setHeader("Access-Control-Allow-Credentials", strconv.FormatBool(!anyOrigin))
	r.setHeader("Access-Control-Expose-Headers", rule.GetExposeHeaders())
	if rule.MaxAgeSeconds != nil {
		r.setHeader("Access-Control-Max-Age", strconv.Itoa(int(*rule.MaxAgeSeconds)))
	}
	return nil
}
