package manifest

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"text/template"

	corev1 "k8s.io/api/core/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A template, unlike a marshaller, keeps the fields in reading order and each
// member on one line. Every string passes through "text", which quotes it.
var templates = template.Must(template.New("pool").Funcs(template.FuncMap{"text": scalar}).Parse(`
{{- define "location"}}backend: {{text .Backend}}, bucket: {{text .Bucket}}{{with .Prefix}}, prefix: {{text .}}{{end}}{{end}}

{{- define "rule"}}
        {id: {{text .ID}}, match: [{by: prefix, value: {{text .Prefix}}}
  {{- range $key, $value := .Tags}}, {by: {{text (print "tag:" $key)}}, value: {{text $value}}}{{end}}
  {{- with .ObjectSizeGreaterThan}}, {by: objectSizeGreaterThan, value: "{{.}}"}{{end}}
  {{- with .ObjectSizeLessThan}}, {by: objectSizeLessThan, value: "{{.}}"}{{end}}]
  {{- with .ExpirationDays}}, expirationDays: {{.}}{{end}}
  {{- with .ExpirationDate}}, expirationDate: {{text .}}{{end}}
  {{- with .ExpiredObjectDeleteMarker}}, expiredObjectDeleteMarker: true{{end}}
  {{- if .NoncurrentDays}}, noncurrent: {days: {{.NoncurrentDays}}, keepNewest: {{.NewerNoncurrentVersions}}}{{end}}
  {{- with .AbortIncompleteUploadDays}}, abortIncompleteUploadDays: {{.}}{{end}}}
{{- end}}

{{- define "secret" -}}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{text .Name}}
stringData:
{{- range $key, $value := .Data}}
  {{$key}}: {{text $value}}
{{- end}}
{{end -}}

apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
metadata:
  name: {{text .Name}}
spec:
  code:
  {{- with .Code}}
    {{- with .Q}}
    q: {{.}}
    {{- end}}
    r: {{.R}}
    delta: {{.Delta}}
    k: {{.K}}
    {{- with .Family}}
    polynomial:
      family: {{print . | text}}
    {{- end}}
    {{- if eq .Family "Custom"}}
      coefficients: [{{range $i, $c := .Coefficients}}{{if $i}}, {{end}}{{$c}}{{end}}]
    {{- end}}
    {{- with .Construction}}
    construction: {{print . | text}}
    {{- end}}
  {{- end}}
  {{- with .Format}}
  format: {{.}}
  {{- end}}
  {{- with .EncryptionRef}}
  encryption:
    secretRef: {name: {{text .Name}}}
  {{- end}}
  backends:
  {{- range .BackendSpecs}}
    - name: {{text .Name}}
      endpoint: {{text .Endpoint}}
      {{- with .Region}}
      region: {{text .}}
      {{- end}}
      {{- if .VirtualHost}}
      virtualHost: true
      {{- end}}
      {{- with .WebIdentity}}
      webIdentity:
        stsEndpoint: {{text .STSEndpoint}}
        {{- with .RoleARN}}
        roleARN: {{text .}}
        {{- end}}
        {{- if .ServiceAccountName}}
        serviceAccountName: {{text .ServiceAccountName}}
        audience: {{text .Audience}}
        {{- else}}
        tokenFile: {{text .TokenFile}}
        {{- end}}
      {{- else}}
      secretRef: {name: {{text .SecretRef.Name}}}
      {{- end}}
      {{- with .MaxRequests}}
      maxRequests: {{.}}
      {{- end}}
      {{- with .CASecretRef}}
      caSecretRef: {name: {{text .Name}}}
      {{- end}}
  {{- end}}
  groups:
  {{- range .Groups}}
    - name: {{text .Name}}
      members:
      {{- range .Members}}
        - { {{- template "location" .}}}
      {{- end}}
  {{- end}}
  {{- with .Spares}}
  spares:
    {{- range .}}
    - { {{- template "location" .}}}
    {{- end}}
  {{- end}}
  {{- with .Sources}}
  sources:
    {{- range .}}
    - {name: {{text .Name}}, {{template "location" .}}
      {{- with .TargetBucket}}, targetBucket: {{text .}}{{end}}
      {{- with .TargetPrefix}}, targetPrefix: {{text .}}{{end}}
      {{- if .SkipArchived}}, skipArchived: true{{end}}
      {{- if .SkipForbidden}}, skipForbidden: true{{end}}
      {{- if .Preserve}}, preserve: true{{end}}
      {{- if .Mirror}}, mirror: true{{end}}
      {{- with .AllowDeletions}}, allowDeletions: {{.}}{{end}}
      {{- if .OpaqueETags}}, opaqueETags: true{{end}}}
    {{- end}}
  {{- end}}
  {{- with .Gateway.Buckets}}
  buckets:
    {{- range .}}
    - {name: {{text .Name}}
      {{- with .Versioning}}, versioning: {{text .}}{{end}}
      {{- with .ObjectLock}}, objectLock: { {{- with .Mode}}mode: {{text .}}{{end}}{{with .Days}}, days: {{.}}{{end}}{{with .Years}}, years: {{.}}{{end}}}{{end}}
      {{- with .Quota}}{{if or .Objects .Bytes}}, quota: { {{- with .Objects}}objects: {{.}}, {{end}}{{with .Bytes}}bytes: "{{.}}"{{end}}}{{end}}{{end}}
      {{- with .PublicPrefixes}}, publicRead: { {{- if index . 0}}prefixes: [{{range .}}{{text .}}, {{end}}]{{else}}wholeBucket: true{{end}}}{{end}}
      {{- if ne .Lifecycle nil}}, lifecycle: [{{range .Lifecycle}}{{template "rule" .}}, {{end}}]{{end}}}
    {{- end}}
  {{- end}}
  {{- with .GatewaySpec}}{{if or .SecretRef .ReadOnlySecretRefs .Access .Domains .TLSSecretRef}}
  gateway:
    {{- with .SecretRef}}
    secretRef: {name: {{text .Name}}}
    {{- end}}
    {{- with .ReadOnlySecretRefs}}
    readOnlySecretRefs:
      {{- range .}}
      - {name: {{text .Name}}}
      {{- end}}
    {{- end}}
    {{- with .Access}}
    access:
      {{- range .}}
      - secretRef: {name: {{text .SecretRef.Name}}}
        {{- if .Generate}}
        generate: true
        {{- end}}
        grants:
        {{- range .Grants}}
          - {bucket: {{text .Bucket}}{{with .Prefix}}, prefix: {{text .}}{{end}}, permission: {{.Permission}}}
        {{- end}}
      {{- end}}
    {{- end}}
    {{- with .Domains}}
    domains:
      {{- range .}}
      - {{text .}}
      {{- end}}
    {{- end}}
    {{- with .TLSSecretRef}}
    tlsSecretRef: {name: {{text .Name}}}
    {{- end}}
  {{- end}}{{end}}
  {{- with .Grace}}
  scrub:
    gracePeriod: {{.}}
  {{- end}}
  {{- if or .PurgeWithin .History}}
  collect:
    {{- with .PurgeWithin}}
    purgeWithin: {{.}}
    {{- end}}
    {{- with .History}}
    history: {{.}}
    {{- end}}
  {{- end}}
{{- with .ID}}
status:
  poolID: {{text .}}
{{- end}}
`))

// Render writes a pool as a manifest with no secret in it. The Secrets to fill
// in follow as comments: applied empty, they would overwrite real ones.
func Render(config pool.Config) ([]byte, error) {
	doc := newDocument(config)
	var out, blanks bytes.Buffer
	if err := templates.Execute(&out, doc); err != nil {
		return nil, err
	}
	for _, secret := range doc.secrets {
		for key := range secret.Data {
			secret.Data[key] = ""
		}
		if err := templates.ExecuteTemplate(&blanks, "secret", secret); err != nil {
			return nil, err
		}
	}
	if blanks.Len() > 0 {
		out.WriteString("\n## The pool needs these Secrets. Remove one # from each line, and fill in the values.\n")
	}
	for line := range strings.Lines(blanks.String()) {
		out.WriteString("#" + line)
	}
	return out.Bytes(), nil
}

// RenderWithSecrets writes a pool and its Secrets, for Parse to read back.
func RenderWithSecrets(config pool.Config) ([]byte, error) {
	doc := newDocument(config)
	var out bytes.Buffer
	if err := templates.Execute(&out, doc); err != nil {
		return nil, err
	}
	for _, secret := range doc.secrets {
		if err := templates.ExecuteTemplate(&out, "secret", secret); err != nil {
			return nil, err
		}
	}
	return out.Bytes(), nil
}

// document is a pool with its keys and certificates moved into Secrets.
type document struct {
	pool.Config

	BackendSpecs  []v1alpha1.Backend
	GatewaySpec   v1alpha1.Gateway
	EncryptionRef *v1alpha1.SecretRef
	secrets       []secretDocument
}

type secretDocument struct {
	Name string
	Data map[string]string
}

// newDocument names each backend's Secret after it. The other Secrets have a
// dot in their names, which no backend has.
func newDocument(config pool.Config) *document {
	doc := &document{Config: config}
	// Backends share a bundle, as a few copies of a large one would not fit in a Secret.
	bundles := map[string]*v1alpha1.SecretRef{}
	for _, backend := range config.Backends {
		spec := v1alpha1.Backend{Name: backend.Name, Endpoint: backend.Endpoint, Region: backend.Region, VirtualHost: backend.VirtualHost, MaxRequests: int32(backend.MaxRequests)}
		if id := backend.WebIdentity; id.STSEndpoint != "" {
			spec.WebIdentity = &v1alpha1.WebIdentity{
				STSEndpoint: id.STSEndpoint, RoleARN: id.RoleARN, ServiceAccountName: id.ServiceAccount, Audience: id.Audience, TokenFile: id.TokenFile,
			}
		} else {
			spec.SecretRef = *doc.addKeys(backend.Name, backend.Keys)
		}
		if bundle := string(backend.CABundle); bundle != "" {
			if bundles[bundle] == nil {
				bundles[bundle] = doc.addSecret(backend.Name+".ca", map[string]string{caBundle: bundle})
			}
			spec.CASecretRef = bundles[bundle]
		}
		doc.BackendSpecs = append(doc.BackendSpecs, spec)
	}
	doc.EncryptionRef = doc.addEncryption(config.Encryption)
	gateway := config.Gateway
	if gateway.Keys != (pool.Keys{}) {
		doc.GatewaySpec.SecretRef = doc.addKeys(config.Name+".gateway", gateway.Keys)
	}
	for i, keys := range gateway.ReadOnlyKeys {
		ref := doc.addKeys(fmt.Sprintf("%s.reader-%d", config.Name, i), keys)
		doc.GatewaySpec.ReadOnlySecretRefs = append(doc.GatewaySpec.ReadOnlySecretRefs, *ref)
	}
	for i, access := range gateway.Access {
		spec := v1alpha1.Access{SecretRef: v1alpha1.SecretRef{Name: access.Generate}, Generate: access.Generate != "", Grants: fn.Map(access.Grants, specOfGrant)}
		if !spec.Generate {
			spec.SecretRef = *doc.addKeys(fmt.Sprintf("%s.access-%d", config.Name, i), access.Keys)
		}
		doc.GatewaySpec.Access = append(doc.GatewaySpec.Access, spec)
	}
	doc.GatewaySpec.Domains = gateway.Domains
	if len(gateway.TLSCert) > 0 {
		doc.GatewaySpec.TLSSecretRef = doc.addSecret(config.Name+".tls", map[string]string{
			corev1.TLSCertKey: string(gateway.TLSCert), corev1.TLSPrivateKeyKey: string(gateway.TLSKey),
		})
	}
	return doc
}

func (d *document) addKeys(name string, keys pool.Keys) *v1alpha1.SecretRef {
	data := map[string]string{AccessKeyID: keys.AccessKeyID, SecretAccessKey: keys.SecretAccessKey}
	if keys.SessionToken != "" {
		data[sessionToken] = keys.SessionToken
	}
	return d.addSecret(name, data)
}

func (d *document) addSecret(name string, data map[string]string) *v1alpha1.SecretRef {
	d.secrets = append(d.secrets, secretDocument{Name: name, Data: data})
	return &v1alpha1.SecretRef{Name: name}
}

var plainScalar = regexp.MustCompile(`^[A-Za-z][-A-Za-z0-9./]*$`)

// scalar writes a string so that YAML reads the same string back. Go's escapes
// are all YAML's too.
func scalar(value string) string {
	switch strings.ToLower(value) {
	case "y", "n", "yes", "no", "on", "off", "true", "false", "null":
		return strconv.Quote(value)
	}
	if plainScalar.MatchString(value) {
		return value
	}
	return strconv.Quote(value)
}
