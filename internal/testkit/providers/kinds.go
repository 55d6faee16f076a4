package providers

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// The kinds of server. Each has its maker's defaults wherever a pool could tell.
var (
	MinIO = Kind{Name: "MinIO", program: "minio", ports: 1, configure: configureMinIO}
	// Garage keeps names in LMDB, which takes none of over 479 bytes.
	Garage = Kind{Name: "Garage", program: "garage", ports: 2, configure: garageSetup{engine: "lmdb"}.configure, provision: garageSetup{}.provision}
	// GarageOnSQLite is Garage as docs/plan/providers.md says to set it up.
	GarageOnSQLite = Kind{Name: "Garage", program: "garage", ports: 2, configure: garageSetup{engine: "sqlite"}.configure, provision: garageSetup{}.provision}
	SeaweedFS      = Kind{Name: "SeaweedFS", program: "weed", ports: len(seaweedPorts), configure: configureSeaweedFS, tidy: removeSeaweedSockets}
)

func configureMinIO(s *Server) (*exec.Cmd, error) {
	cmd := s.command(context.Background(), "server", "--quiet", "--address", s.address(0), s.dataDir())
	cmd.Env = append(cmd.Env, "MINIO_ROOT_USER="+s.keys.AccessKeyID, "MINIO_ROOT_PASSWORD="+s.keys.SecretAccessKey,
		"MINIO_UPDATE=off", "MINIO_CALLHOME_ENABLE=off", "MINIO_BROWSER=off")
	return cmd, nil
}

// Garage has no update check, and sends traces only to a sink that its settings name.
const garageSettings = `metadata_dir = "data/metadata"
data_dir = "data/blocks"
db_engine = %q
replication_factor = %d
rpc_bind_addr = %[3]q
rpc_public_addr = %[3]q
rpc_secret = %q
%s

[s3_api]
api_bind_addr = %q
s3_region = %q
`

// garageSetup describes a node, which is alone unless others are given.
type garageSetup struct {
	engine string
	// The nodes of a cluster share a secret, and each holds one of the copies.
	secret string
	copies int
	// tuning is more lines of settings.
	tuning string
	// others are the running nodes that this one joins into a cluster.
	others []*Server
}

func (g garageSetup) configure(s *Server) (*exec.Cmd, error) {
	secret := cmp.Or(g.secret, randomHex(32))
	settings := fmt.Sprintf(garageSettings, g.engine, max(g.copies, 1), s.address(1), secret, g.tuning, s.address(0), region)
	cmd := s.command(context.Background(), "--config", "garage.toml", "server")
	cmd.Env = append(cmd.Env, "RUST_LOG=warn")
	return cmd, os.WriteFile(s.path("garage.toml"), []byte(settings), 0o600)
}

// provision gives each node a role, and the server its keys.
func (g garageSetup) provision(ctx context.Context, s *Server) error {
	var steps [][]string
	for i, node := range append([]*Server{s}, g.others...) {
		address, err := node.garage(ctx, "node", "id", "--quiet")
		if err != nil {
			return err
		}
		if node != s {
			steps = append(steps, []string{"node", "connect", address})
		}
		id, _, _ := strings.Cut(address, "@")
		steps = append(steps, []string{"layout", "assign", "--zone", fmt.Sprint("zone-", i), "--capacity", "1T", id})
	}
	// Those steps fail until the nodes are up, and can be repeated. Then none of these fails.
	steps = append(steps,
		[]string{"layout", "apply", "--version", "1"},
		[]string{"key", "import", "--yes", s.keys.AccessKeyID, s.keys.SecretAccessKey},
		[]string{"key", "allow", "--create-bucket", s.keys.AccessKeyID})
	for _, step := range steps {
		_, err := s.garage(ctx, step...)
		if err != nil {
			return err
		}
	}
	return nil
}

// garage runs one of Garage's commands on the server, and returns what it prints.
func (s *Server) garage(ctx context.Context, args ...string) (string, error) {
	var complaint strings.Builder
	cmd := s.command(ctx, append([]string{"--config", "garage.toml"}, args...)...)
	cmd.Stderr = &complaint
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("garage %s %s: %w: %s", args[0], args[1], err, &complaint)
	}
	return strings.TrimSpace(string(output)), nil
}

var seaweedPorts = []string{
	"s3.port", "s3.port.grpc", "master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc",
}

const seaweedIdentities = `{"identities": [{"name": "pool", "actions": ["Admin"], "credentials": [{"accessKey": %q, "secretKey": %q}]}]}`

func configureSeaweedFS(s *Server) (*exec.Cmd, error) {
	args := []string{
		"-logtostderr", "server", "-dir=" + s.dataDir(), "-ip=" + loopback, "-ip.bind=" + loopback, "-master.telemetry=false",
		"-s3", "-s3.config=identities.json", "-s3.port.iceberg=0", "-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock",
		// Each bucket takes volumes of its own, and by default there are eight in all.
		"-volume.max=1000", "-master.volumeSizeLimitMB=1000",
		// A lone master has nobody to elect.
		"-master.peers=none",
	}
	for i, flag := range seaweedPorts {
		args = append(args, "-"+flag+"="+s.ports[i])
	}
	identities := fmt.Sprintf(seaweedIdentities, s.keys.AccessKeyID, s.keys.SecretAccessKey)
	return s.command(context.Background(), args...), os.WriteFile(s.path("identities.json"), []byte(identities), 0o600)
}

// removeSeaweedSockets removes those that no flag can move.
func removeSeaweedSockets(s *Server) {
	for i, flag := range seaweedPorts {
		service, isGRPC := strings.CutSuffix(flag, ".port.grpc")
		if isGRPC {
			_ = os.Remove(fmt.Sprintf("/tmp/seaweedfs-%s-grpc-%s.sock", service, s.ports[i])) // not every release makes them
		}
	}
}
