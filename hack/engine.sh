# shellcheck shell=bash
# Chooses the container engine. Source it after lib.sh.
#
# Where a Docker engine answers, it is used with kind's stock node image. Otherwise
# podman runs as root, with a store and settings of its own, and with a locally built
# node image in a network namespace that has no route out.

engine=${LRCPOOL_ENGINE:-}
if [[ -z $engine ]]; then
	if docker info >/dev/null 2>&1; then engine=docker; else engine=podman; fi
fi
export KIND_EXPERIMENTAL_PROVIDER=$engine

# shellcheck disable=SC2154 # lib.sh sets cache
podman_home=$cache/podman
podman_run=/run/lrcpool-podman

# replace FILE writes stdin to FILE so that a concurrent reader sees all of it or the old file.
replace() { cat >"$1.$$" && mv "$1.$$" "$1"; }

configure_podman() {
	command -v podman >/dev/null || die "found neither a running Docker engine nor podman: see docs/internals/development.md"
	((EUID == 0)) || die "without a Docker engine, clusters and images need root: see docs/internals/development.md"
	mkdir -p "$podman_home"
	export CONTAINERS_CONF=$podman_home/containers.conf CONTAINERS_STORAGE_CONF=$podman_home/storage.conf
	# A container's limits cannot exceed ours where CAP_SYS_RESOURCE is missing.
	local files processes
	files=$(ulimit -Hn) processes=$(ulimit -Hu)
	# podman lowers its own process limit to pid_max, which may be as little as this.
	if [[ $processes == unlimited ]] || ((processes > 32768)); then processes=32768; fi
	replace "$CONTAINERS_CONF" <<-EOF
		[containers]
		default_ulimits = ["nofile=$files:$files", "nproc=$processes:$processes"]
		log_driver = "k8s-file"
		pids_limit = 0
		[engine]
		cgroup_manager = "cgroupfs"
		events_logger = "file"
		runtime = "runc"
		tmp_dir = "$podman_run/tmp"
		[network]
		network_backend = "netavark"
		network_config_dir = "$podman_home/networks"
	EOF
	replace "$CONTAINERS_STORAGE_CONF" <<-EOF
		[storage]
		driver = "overlay"
		graphroot = "$podman_home/storage"
		runroot = "$podman_run/storage"
	EOF
}

case $engine in
docker) ;;
podman) configure_podman ;;
*) die "LRCPOOL_ENGINE is '$engine': use docker or podman" ;;
esac
