package controllers

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	podmetrics "github.com/lrcpool/lrcpool/internal/cli/metrics"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func TestAlertsAndDashboardNameOnlyMetricsThatExist(t *testing.T) {
	sites, pods := pooltest.ThreeSite(t), podmetrics.New()
	pods.Track(&progress.Tracker{})
	s := st.New(t, sites, st.Options())
	server, err := gateway.New(s.Store, gateway.Options{Access: sites.Config.Gateway, Registerer: pods.Registry})
	must(t, err)
	must(t, server.Shutdown(t.Context()))
	must(t, pods.Registry.Register(maintain.NewMetrics()))

	descriptions := make(chan *prometheus.Desc, 1000)
	pods.Registry.Describe(descriptions)
	close(descriptions)
	known := map[string]string{}
	for description := range descriptions {
		known[strings.Split(description.String(), `"`)[1]] = description.String()
	}

	selector, matcher := regexp.MustCompile(`\b(lrcpool_\w+)(\{[^}]*\})?`), regexp.MustCompile(`(\w+)(?:=|!=|=~)\\?"`)
	for _, path := range []string{"../config/prometheus/rules.yaml", "../config/grafana/dashboard.json"} {
		uses := selector.FindAllStringSubmatch(readFile(t, path), -1)
		if len(uses) == 0 {
			t.Errorf("%s names no metric", path)
		}
		for _, use := range uses {
			description, ok := known[strings.TrimSuffix(use[1], "_bucket")]
			if !ok {
				t.Errorf("%s names %s, which does not exist", path, use[1])
			}
			_, labels, _ := strings.Cut(description, "variableLabels")
			for _, label := range matcher.FindAllStringSubmatch(use[2], -1) {
				// The PodMonitor adds these two.
				if label[1] != "namespace" && label[1] != "pool" && !strings.Contains(labels, label[1]) {
					t.Errorf("%s selects %s by %s, which it lacks", path, use[1], label[1])
				}
			}
		}
	}
}
