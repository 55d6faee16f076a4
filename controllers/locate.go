package controllers

import (
	"context"
	"errors"
	"net"
	"strings"
)

// hostLookup is net.Resolver.LookupHost.
type hostLookup func(ctx context.Context, host string) ([]string, error)

// locateIn finds an endpoint as a pod in the pool's namespace does, since the
// operator runs in another: "east" and "east-0.east" are first that namespace's
// Service and its pod.
func locateIn(namespace string, lookup hostLookup) func(context.Context, string) string {
	return func(ctx context.Context, address string) string {
		host, port, err := net.SplitHostPort(address)
		if err != nil || host == "localhost" || net.ParseIP(host) != nil || strings.Count(host, ".") > 1 || strings.HasSuffix(host, ".") {
			return address
		}
		local := host + "." + namespace + ".svc"
		_, err = lookup(ctx, local)
		if failure, ok := errors.AsType[*net.DNSError](err); ok && failure.IsNotFound {
			return address
		}
		return net.JoinHostPort(local, port)
	}
}
