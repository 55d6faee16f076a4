package controllers

import (
	"context"
	"net"
	"strings"
	"testing"
)

func TestShortNamesAreThoseOfThePoolsNamespace(t *testing.T) {
	locate := locateIn("team", func(_ context.Context, host string) ([]string, error) {
		if strings.HasPrefix(host, "east") {
			return []string{"127.0.0.1"}, nil
		}
		return nil, &net.DNSError{IsNotFound: !strings.HasPrefix(host, "timeout")}
	})
	for address, want := range map[string]string{
		"east:7070":            "east.team.svc:7070",
		"east-0.east:7070":     "east-0.east.team.svc:7070",
		"timeout:7070":         "timeout.team.svc:7070",
		"west.storage:7070":    "west.storage:7070",
		"east.example.com:443": "east.example.com:443",
		"[::1]:7070":           "[::1]:7070",
	} {
		if got := locate(t.Context(), address); got != want {
			t.Errorf("%s is dialled at %s, want %s", address, got, want)
		}
	}
}
